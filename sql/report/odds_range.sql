SELECT min(log_odds) AS low, max(log_odds) AS high FROM {{ table }} AS units
