"""The `refobjects` command.

Start with `shared`, for the arguments, errors and output of every command. A module with commands
lists them in its `COMMANDS`.
"""

from __future__ import annotations

import click

from refobjects.cli import (
    adopting,
    explaining,
    exporting,
    listing,
    maintenance,
    migrations,
    network,
    trash,
)
from refobjects.cli.shared import Commands

__all__ = ["main"]


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="refobjects")
def main() -> None:
    """Inspect, sync and look after refobjects replicas."""


for _module in (maintenance, exporting, network, listing, trash, explaining, adopting, migrations):
    for _command in _module.COMMANDS:
        main.add_command(_command)
