-- The view's name says who holds which lock, and until when.
CREATE VIEW IF NOT EXISTS {{ view }} AS SELECT 1 AS held
