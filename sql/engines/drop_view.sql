-- Never CASCADE: this must fail if a user's view is built on it.
DROP VIEW IF EXISTS {{ view }}
