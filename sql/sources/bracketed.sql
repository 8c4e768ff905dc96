{# A column's value where it lies in a bracket. All those between two brackets count as the lower one's end. #}
CASE
{% for low, high in brackets %}
    WHEN {{ value }} < {{ d.literal(low) }} THEN {{ d.literal(least if loop.first else loop.previtem[1]) }}
    WHEN {{ value }} <= {{ d.literal(high) }} THEN {{ value }}
{% endfor %}
    WHEN {{ value }} IS NOT NULL THEN {{ d.literal(brackets[-1][1]) }}
END
