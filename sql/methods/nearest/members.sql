{% set date = ', index_date' if is_dated else '' %}
-- Each member of each set. A unit's main set is its own, or else the first in which it is a control.
WITH members AS (
    SELECT treated AS unit, grp, 0 AS nth, controls{{ date }} FROM {{ sets }} AS sets
    UNION ALL
    SELECT control, grp, nth, controls{{ date }} FROM {{ pairs }} AS pairs JOIN {{ sets }} AS sets USING (treated)
)
SELECT *, {{ 'row_number() OVER (PARTITION BY unit ORDER BY sign(nth)%s, grp) = 1' % date if repeats else 'TRUE' }} AS is_main
FROM members
