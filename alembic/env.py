"""Alembic runs this file for each command. `alembic.ini` names the models and the replica."""

from refobjects.migrations.environment import run

run()
