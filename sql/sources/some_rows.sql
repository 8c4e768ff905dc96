SELECT * FROM {{ rows }} AS source WHERE {{ where }}
