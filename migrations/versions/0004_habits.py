"""Records and manifests gain fields for habits, clusters, and a panel's scale and spells. Each has a default."""

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    """The catalogue's tables stay as they are."""
