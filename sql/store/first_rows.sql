{{ rows }}
{{ 'LIMIT %d' % limit if limit is not none }}
