"""Running the command line in this process."""

import json

from click.testing import CliRunner

from refobjects import Replica
from refobjects.cli import main


def invoke(*arguments):
    words = [str(a.path if isinstance(a, Replica) else a) for a in arguments]
    return CliRunner().invoke(main, words, catch_exceptions=False)


def run(*arguments):
    """What a command that succeeds prints."""
    result = invoke(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def data(*arguments):
    return json.loads(run(*arguments, "--json"))


def failure(*arguments):
    """The one line of a command that fails."""
    result = invoke(*arguments)
    assert (result.exit_code, result.stdout) == (1, "")
    [line] = result.stderr.splitlines()
    assert line.startswith("Error: ")
    return line
