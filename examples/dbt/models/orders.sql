-- Simulated orders. Older customers get more coupons and spend more, and a coupon adds 5.
WITH customers AS (
    SELECT range AS customer, 20 + range * 7 % 60 AS age, range % 4 AS region,
           md5_number_lower('coupon' || range) % 1000 / 1000 AS luck, md5_number_lower('spend' || range) % 1000 / 250 AS noise
    FROM range(3000)
)
SELECT customer, age, region, luck < age / 130 AS coupon, age / 2 + region + 5 * (luck < age / 130)::INTEGER + noise AS spend
FROM customers
