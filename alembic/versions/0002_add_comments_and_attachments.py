"""Add comments and attachments"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_model(
        "attachment",
        sa.Column("name", sa.String(), nullable=False),
        sa.Column("size", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        lifetime="referenced",
    )
    op.create_model(
        "comment",
        sa.Column("text", sa.String(), nullable=False),
        sa.Column("created", sa.DateTime(), nullable=False),
    )
    op.add_ref_set("task", "attachments", "attachment")
    op.add_ref("comment", "task", "task", required=True, on_delete="cascade")
    op.add_ref("comment", "author", "person", on_delete="set_null")
