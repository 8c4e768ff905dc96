{% macro listed(ranges) %}
(VALUES
{% for range in ranges %}
    ({{ range.mask }}, {{ range.bits }}, {{ d.literal(range.words) }}){{ ',' if not loop.last }}
{% endfor %}
)
{%- endmacro %}
-- Every group, with the range of each score that it covers. `block` is its bin of the prognosis.
WITH rounds AS (
    SELECT * FROM (VALUES
{% for round, mask in block_masks.items() %}
        ({{ round }}, {{ mask }}){{ ',' if not loop.last }}
{% endfor %}
    ) AS listed (round, block_mask)
)
SELECT grp, round, score_key >> {{ propensity_bits }} AS block,
       propensity.words{{ " || ', ' || prognosis.words" if ranges.prognosis }} AS description
FROM {{ groups }} AS found
JOIN rounds USING (round)
{% for score, score_ranges in ranges.items() if score_ranges %}
{% set all_bits = score_ranges[0].mask %}
JOIN {{ listed(score_ranges) }} AS {{ score }} (mask, bits, words)
  ON {{ score }}.mask = (block_mask & {{ all_bits }}) AND {{ score }}.bits = (score_key & {{ all_bits }})
{% endfor %}
