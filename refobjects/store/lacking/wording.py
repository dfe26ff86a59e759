"""The text of an index or a table, with the parts set aside that need what a connection lacks.

A part stays in the text, inside a condition that is never true. So a rename still reaches it, it
travels in a snapshot, and removing the condition gives back the very definition.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from refobjects.store import sql

MARK = "/* set aside */"
_OPEN, _CLOSE = f"(CASE {MARK} WHEN 0 THEN ", " /* until here */ END)"
_NO_ROWS = f" WHERE ({MARK} 0)"

Names = Collection[tuple[str, str]]
"""Functions and collations, each as its kind and its name."""


class _Column(NamedTuple):
    name: str
    text: str
    expression: sql.Term | None
    """If it is computed, with its place in the table's definition."""


def plain(statement: str) -> str:
    """A definition as the application wrote it."""
    return statement.replace(_NO_ROWS, "").replace(_OPEN, "").replace(_CLOSE, "")


def needs(text: str, lacked: Names, columns: Collection[str] = ()) -> bool:
    """Whether some SQL names one of these functions, collations or columns."""
    return any(sql.mentions(text, column) for column in columns) or any(
        (after == "(" and ("function", word) in lacked)
        or (word == "collate" and ("collation", after.strip("'").lower()) in lacked)
        for word, after in pairwise(sql.words(text))
    )


def needy_columns(table: str, lacked: Names) -> dict[str, bool]:
    """The columns that cannot be compared or computed, each with whether it is a computed one."""
    columns, found = list(_columns(table)), dict[str, bool]()
    while more := {
        one.name: one.expression is not None
        for one in columns
        if one.name not in found
        and (
            needs(one.text, [name for name in lacked if name[0] == "collation"])
            or (one.expression and needs(one.expression.text, lacked, found))
        )
    }:
        found |= more
    return found


def marked_columns(table: str) -> list[str]:
    """Those that are set aside."""
    return [one.name for one in _columns(table) if one.expression and MARK in one.expression.text]


def for_table(statement: str, lacked: Names) -> str:
    """Its needy computed columns are NULL."""
    needy = needy_columns(statement, lacked)
    for name, _, expression in reversed(list(_columns(statement))):
        if expression and name in needy and MARK not in expression.text:
            text, start, end = expression
            statement = f"{statement[:start]}{_OPEN}{text}{_CLOSE}{statement[end:]}"
    return statement


def for_index(statement: str, table: str, lacked: Names) -> str:
    """If it is needy, it holds no row. `table` is the definition of its table."""
    _, start, end = sql.group(statement)
    if MARK in statement or not needs(statement[start:], lacked, needy_columns(table, lacked)):
        return statement
    condition = [term for term in sql.terms(statement[end:]) if term.text != ";"][1:]
    if not condition:
        return statement[:end] + _NO_ROWS
    start, end = end + condition[0].start, end + condition[-1].end
    return f"{statement[:start]}{_OPEN}{statement[start:end]}{_CLOSE}"


def _columns(table: str) -> Iterator[_Column]:
    """The table's constraints come along, and are never computed."""
    group, offset, _ = sql.group(table)
    body, item = f"{group[1:-1]}\n,", list[sql.Term]()
    for term in sql.terms(body):
        if term.text != ",":
            item.append(term)
        elif item:
            found = next((one for word, one in pairwise(item) if word.text.upper() == "AS"), None)
            placed = found and sql.Term(
                found.text, offset + 1 + found.start, offset + 1 + found.end
            )
            words = " ".join(one.text for one in item if not one.text.startswith("("))
            yield _Column(sql.unquoted(item[0].text), words, placed)
            item = []
