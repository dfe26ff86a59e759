"""Create the board"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_model(
        "team",
        sa.Column("name", sa.String(), nullable=False),
        lifetime="root",
    )
    op.create_model("person", sa.Column("name", sa.String(), nullable=False))
    op.create_model("project", sa.Column("name", sa.String(), nullable=False))
    op.create_model("label", sa.Column("name", sa.String(), nullable=False))
    op.create_model(
        "task",
        sa.Column("name", sa.String(), nullable=False),
        sa.Column("notes", sa.String(), nullable=False),
        sa.Column("done", sa.Boolean(), nullable=False),
        sa.Column("created", sa.DateTime(), nullable=False),
    )
    op.add_ref("project", "team", "team", required=True)
    op.add_ref("task", "project", "project", required=True, on_delete="cascade")
    op.add_ref("task", "assignee", "person")
    op.add_ref_set("task", "labels", "label", on_delete="set_null")
    op.create_unique_constraint("uq_label_name", "label", ["name"])
