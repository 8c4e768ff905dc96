-- The sums in the variance of a matched estimate.
SELECT arm, sum(target_weight * target_weight), sum(target_weight * target_weight * difference),
       sum(target_weight * target_weight * difference * difference), sum(reuse * noise), sum(att * atc * noise)
FROM {{ noise }} AS units
WHERE ate > 0
GROUP BY arm
