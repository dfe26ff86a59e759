"""Replace done with a status"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("task", sa.Column("status", sa.Enum("todo", "doing", "done"), nullable=False))
    # Each device runs this backfill when it upgrades. It never overwrites a user's edit.
    op.execute("UPDATE task SET status = CASE WHEN done THEN 'done' ELSE 'todo' END")
    op.drop_column("task", "done")
