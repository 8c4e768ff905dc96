-- Precision-weighted moments of the groups' departures from the model.
SELECT count(noise), sum(1 / noise), sum(departure / noise), sum(departure * departure / noise)
FROM {{ stats }} AS stats
