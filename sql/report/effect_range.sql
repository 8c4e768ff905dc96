SELECT min({{ effect }}) AS low, max({{ effect }}) AS high, avg({{ effect }}) AS middle, stddev_samp({{ effect }}) AS spread
FROM {{ table }}
