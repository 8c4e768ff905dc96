"""A run's weights are stored by cell. Only the manifests change, and `flame_db/store/upgrade.py` rewrites those."""

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    """The catalogue's tables stay as they are."""
