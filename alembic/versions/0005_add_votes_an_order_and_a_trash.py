"""Add votes, an order and a trash"""

from datetime import timedelta

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("task", sa.Column("votes", sa.Integer(), nullable=False))
    op.set_merged("task", "votes", "sum")
    op.set_merged("task", "notes", "text")
    # The cards keep the order in which the board has shown them.
    op.alter_ref("task", "project", ordered=True, order_by="created")
    op.alter_model("project", trash=timedelta(days=30))
    op.alter_model("task", trash=timedelta(days=30))
