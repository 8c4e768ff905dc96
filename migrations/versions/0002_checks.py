"""Each run's checks. `flame_db/store/upgrade.py` brings the stored runs themselves to this format."""

import sqlalchemy as sa
from alembic import context, op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    checks = sa.Table(
        "flame_db_checks",
        sa.MetaData(),
        sa.Column("run", sa.Text, nullable=False),
        sa.Column("verdict", sa.Text, nullable=False),
        sa.Column("check_name", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("figure", sa.DOUBLE_PRECISION),
        sa.Column("threshold", sa.DOUBLE_PRECISION),
        sa.Column("message", sa.Text, nullable=False),
        schema=context.config.attributes["schema"],
    )
    # Without transactions, an earlier attempt may have got this far.
    op.execute(sa.schema.CreateTable(checks, if_not_exists=True))
