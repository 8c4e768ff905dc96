-- MySQL makes all of these changes or none.
RENAME TABLE {% for before, after in renames %}{{ before }} TO {{ after }}{{ ', ' if not loop.last }}{% endfor %}
