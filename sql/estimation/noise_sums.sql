-- The sums in the variance of a matched estimate.
SELECT arm, sum(own_weight * own_weight), sum(own_weight * own_weight * difference),
       sum(own_weight * own_weight * difference * difference), sum(reuse * noise), sum(att * atc * noise)
FROM {{ noise }} AS units
WHERE ate > 0
GROUP BY arm
