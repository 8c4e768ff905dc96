"""`--publish-to`: copies a run's published tables into any database that SQLAlchemy reaches."""
