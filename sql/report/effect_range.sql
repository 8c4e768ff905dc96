SELECT min(cate) AS low, max(cate) AS high, avg(cate) AS middle, stddev_samp(cate) AS spread FROM {{ table }}
