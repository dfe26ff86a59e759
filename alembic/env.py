"""Alembic runs this file for each command. `alembic.ini` names the models and the replica."""

from logging.config import fileConfig

from alembic import context

from refobjects.migrations.environment import run

if context.config.cmd_opts and context.config.config_file_name:
    fileConfig(context.config.config_file_name, disable_existing_loggers=False)

run()
