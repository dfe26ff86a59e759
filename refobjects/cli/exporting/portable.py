"""Definitions that any program can use: with no collation or function that SQLite itself lacks."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from itertools import pairwise

from refobjects.migrations.operations import ddl
from refobjects.store import sql
from refobjects.store.app_tables import Definition
from refobjects.store.lacking import wording
from refobjects.store.sql import quote

_COLLATIONS = ("binary", "nocase", "rtrim")


def foreign_collations(statement: str) -> set[str]:
    named = (
        name.strip("'").lower()
        for word, name in pairwise(sql.words(statement))
        if word == "collate"
    )
    return set(named).difference(_COLLATIONS)


def without_collations(statement: str) -> str:
    """Values then compare as bytes, so what was unique stays so."""
    if not foreign_collations(statement):
        return statement
    terms = list(sql.terms(statement))
    for before, term in reversed(list(pairwise([sql.Term("", 0, 0), *terms]))):
        if term.text.startswith("("):
            inner = without_collations(term.text[1:-1])
            statement = f"{statement[: term.start]}({inner}){statement[term.end :]}"
        elif before.text.lower() == "collate" and foreign_collations(f"collate {term.text}"):
            statement = statement[: before.start] + statement[term.end :]
    return statement


def table(one: Definition, warnings: list[str]) -> str:
    """The statement for an ordinary table. Each change adds to the `warnings`."""
    statement = without_collations(wording.plain(one.statement))
    blank = {
        name
        for name, column in ddl.Definition.parse(one.statement).columns.items()
        if wording.MARK in column.generated
    }
    for name in sorted(foreign_collations(one.statement)):
        warnings.append(f"The table {one.name} is without the collation {name}.")
    definition = ddl.Definition.parse(statement)
    columns, told = list(definition.columns), len(warnings)
    lost: list[str] = []

    def lacks(expression: str) -> str | None:
        needed = (f"it needs {name}" for name in lost if sql.mentions(expression, name))
        return next(needed, None) or _missing_function(expression, one.name, columns)

    while found := [
        (column, reason)
        for column in definition.columns.values()
        if column.generated and (reason := lacks(column.generated.removesuffix(" STORED")))
    ]:
        for column, reason in found:
            where = f"{one.name}.{column.name}"
            if column.generated.endswith(" STORED") and column.name not in blank:
                column.rest = ""
                warnings.append(f"{where} keeps its values, but is no longer computed ({reason}).")
            else:
                lost.append(definition.columns.pop(column.name).name)
                warnings.append(f"The computed column {where} is left out ({reason}).")
    for column in definition.columns.values():
        if column.default and column.default.startswith("(") and (reason := lacks(column.default)):
            column.default = None
            warnings.append(f"The default of {one.name}.{column.name} is left out ({reason}).")
    for constraint in list(definition.constraints):
        is_check = constraint.kind == "CHECK"
        on_lost = any(sql.mentions(constraint.body, name) for name in lost)
        if (is_check or on_lost) and (reason := lacks(constraint.body)):
            definition.constraints.remove(constraint)
            warnings.append(f"A constraint of {one.name} is left out ({reason}).")
    return statement if len(warnings) == told else definition.statement(one.name)


def _missing_function(expression: str, table: str, columns: list[str]) -> str | None:
    row = ", ".join(f"NULL AS {quote(name)}" for name in columns)
    with closing(sqlite3.connect(":memory:")) as db:
        try:
            db.execute(f"SELECT ({expression}\n) FROM (SELECT {row}) AS {quote(table)} WHERE 0")
        except sqlite3.OperationalError as error:
            if str(error).startswith(("no such function", "wrong number of arguments")):
                return str(error)
    return None
