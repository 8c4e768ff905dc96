"""The catalogue of runs."""

import sqlalchemy as sa
from alembic import context, op

revision = "0001"
down_revision = None


def upgrade() -> None:
    schema = context.config.attributes["schema"]
    op.create_table(
        "runs",
        sa.Column("run", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("published", sa.Boolean, nullable=False),
        sa.Column("method", sa.Text, nullable=False),
        sa.Column("package_version", sa.Text, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("options", sa.Text, nullable=False),
        sa.Column("seed", sa.BigInteger, nullable=False),
        sa.Column("source_rows", sa.BigInteger),
        sa.Column("fingerprint", sa.Text),
        sa.Column("started_at", sa.TIMESTAMP(timezone=True), nullable=False),
        sa.Column("finished_at", sa.TIMESTAMP(timezone=True)),
        sa.Column("timings", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("summary", sa.Text),
        schema=schema,
    )
    op.create_table(
        "flame_db_manifests",
        sa.Column("run", sa.Text, nullable=False),
        sa.Column("manifest", sa.Text, nullable=False),
        schema=schema,
    )
