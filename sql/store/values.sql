VALUES {% for row in rows %}({% for value in row %}{{ d.literal(value) }}{{ ', ' if not loop.last }}{% endfor %}){{ ', ' if not loop.last }}{% endfor %}
