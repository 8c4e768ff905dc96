-- MySQL's bulk load. The tab and the backslash are in hexadecimal, which means the same under every sql_mode.
LOAD DATA LOCAL INFILE :path INTO TABLE {{ table }} CHARACTER SET utf8mb4
FIELDS TERMINATED BY X'09' ESCAPED BY X'5C' LINES TERMINATED BY X'0A'
