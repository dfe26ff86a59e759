"""Give tasks a title and a blocker"""

from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    # Autogenerate sees a rename as a drop and an add, which would lose the data.
    op.alter_column("task", "name", new_column_name="title")
    op.add_ref("task", "blocked_by", "task", on_delete="set_null")
