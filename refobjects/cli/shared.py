"""What every command shares: its arguments, its errors, and safe output.

Names and values come from users and from other devices. They reach the terminal only through
this module, which shows control characters as escapes and never reads markup.
"""

from __future__ import annotations

import dataclasses
import json
import math
import sqlite3
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import click
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from refobjects.errors import RefObjectsError
from refobjects.replica import Replica
from refobjects.store.store import Store

database_argument = click.argument("database", type=click.Path(dir_okay=False, path_type=Path))
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
ca_option = click.option(
    "--ca-file", type=EXISTING_FILE, help="Trust these certificate authorities (PEM) for TLS."
)

_UNSAFE_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


class Failure(click.ClickException):
    """One line on standard error, and exit status 1."""

    def show(self, file: IO[Any] | None = None) -> None:
        say(f"Error: {self.message}", error=True)


class Commands(click.Group):
    """A group whose commands end in a `Failure`, not a traceback, on any expected error."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # The reader has gone, as after `| head`. Click ends quietly.
        except (RefObjectsError, sqlite3.DatabaseError) as error:
            raise Failure(str(error)) from error
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise Failure(f"{where}{error.strerror or error}") from error


def store_of(replica: Replica) -> AbstractContextManager[Store]:
    """One consistent view of an open replica's store."""
    return replica._database.read()


@contextmanager
def reading(database: Path) -> Iterator[Store]:
    with Replica.open(database) as replica, store_of(replica) as store:
        yield store


def safe(value: object) -> str:
    """One line of text, with whatever could steer a terminal spelled as an escape."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in _UNSAFE_CATEGORIES or char in _REORDERING
        else char
        for char in text
    )


def say(line: object = "", *, style: str = "", error: bool = False) -> None:
    """Prints one line, unwrapped. `style` is a rich style, and shows only on a terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    text = safe(line).encode(encoding, "backslashreplace").decode(encoding)
    if style and stream.isatty():
        Console(stderr=error).print(Text(text, style), soft_wrap=True)
    else:
        click.echo(text, err=error)


def warn(message: object) -> None:
    say(f"Warning: {message}", style="yellow", error=True)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Aligned columns, a row to a line and never cut, so that ids can be copied and grepped."""
    lines = [list(headers), *(["" if c is None else safe(c) for c in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (c + " " * (width - cell_len(c)) for c, width in zip(line, widths, strict=True))
        say(indent + "  ".join(cells).rstrip(), style="bold" if line is lines[0] else "")


def print_json(data: object, indent: int | None = 2) -> None:
    """Prints plain values, dataclasses, ids, times and paths as ASCII JSON. Bytes become hex."""
    click.echo(json.dumps(_plain(data), indent=indent))


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    return value.isoformat() if isinstance(value, datetime) else str(value)


def progress_bar() -> Progress:
    """A bar on standard error, if that is a terminal. Pass descriptions through `safe`."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        # Before rich 14.3, a disabled bar still prints an empty line.
        console=Console(stderr=True, quiet=not sys.stderr.isatty()),
        transient=True,
        disable=not sys.stderr.isatty(),
    )


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def tally(counts: Mapping[str, int]) -> str:
    """Objects, by table."""
    tables = ", ".join(f"{number:,} {table}" for table, number in counts.items())
    return f"{count(sum(counts.values()), 'object')}: {tables}"


def short(value: object) -> str:
    return text if len(text := repr(value)) <= 80 else f"{text[:77]}..."


def when(moment: datetime | None) -> str:
    """A moment in the local time zone."""
    if moment is None:
        return ""
    try:
        moment = moment.astimezone()
    except (OverflowError, ValueError, OSError):
        return f"{moment:%Y-%m-%d %H:%M:%S} UTC"
    return f"{moment:%Y-%m-%d %H:%M:%S}"
