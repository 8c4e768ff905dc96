"""Alembic's entry point. It only writes the SQL; flame_db runs it on the store's own connection."""

from alembic import context

context.configure(
    dialect_name="postgresql",  # DuckDB reads the same DDL
    literal_binds=True,
    transactional_ddl=False,
    version_table="flame_db_version",
    version_table_schema=context.config.attributes["schema"],
    # DuckDB cannot update a primary key in the transaction that wrote it.
    version_table_pk=False,
    output_buffer=context.config.attributes["statements"],
)
context.run_migrations()
