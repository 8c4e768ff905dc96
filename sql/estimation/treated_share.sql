{# The share of a window's days that follow a control's own treatment. `day` counts from its index date. #}
CASE WHEN {{ day }} <= {{ last }} THEN ({{ last + 1 }} - greatest({{ day }}, {{ first }})) / {{ d.literal(last - first + 1.0) }} ELSE 0 END
