-- The sums in the variance of a matched estimate.
SELECT arm, sum(own * own), sum(own * own * difference), sum(own * own * difference * difference),
       sum(reuse * noise), sum(att * atc * noise)
FROM {{ noise }} AS units
WHERE ate > 0
GROUP BY arm
