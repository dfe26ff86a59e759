"""The little that must be read from SQL text: an index's parts, and an expression's columns."""

from __future__ import annotations

import re
import sqlite3
import string
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from refobjects.store.sql import literal, quote

_TOKEN = re.compile(
    r"""--[^\n]* | /\*.*?(?:\*/|\Z) | [ \t\r\n\f]+
    | [xX]?'(?:[^']|'')*' | "(?:[^"]|"")*" | `(?:[^`]|``)*` | \[[^\]]*\]
    | 0[xX][0-9a-fA-F]+ | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?
    | [\w$\x80-\U0010ffff]+ | .""",
    re.VERBOSE | re.DOTALL,
)
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def fold(name: str) -> str:
    """SQLite compares names without regard to the case of ASCII letters."""
    return name.translate(_LOWER)


def _tokens(text: str) -> list[str]:
    """Comments and white space each become one blank."""
    tokens: list[str] = []
    for token in _TOKEN.findall(text):
        if not token.startswith(("--", "/*", *" \t\r\n\f")):
            tokens.append(token)
        elif tokens and tokens[-1] != " ":
            tokens.append(" ")
    return tokens


def words(text: str) -> list[str]:
    """The tokens, folded, and names without their quotes."""
    return [fold(_unquoted(token)) for token in _tokens(text) if token != " "]


def _unquoted(token: str) -> str:
    if token[0] == "[":
        return token[1:-1]
    return token[1:-1].replace(token[0] * 2, token[0]) if token[0] in '"`' else token


def index_parts(statement: str) -> tuple[list[str], str | None]:
    """The indexed expressions of a CREATE INDEX, and its condition."""
    tokens = _tokens(statement)
    parts, depth, rest = [""], 1, iter(tokens[tokens.index("(") + 1 :])
    for token in rest:
        depth += (token == "(") - (token == ")")
        if depth == 0:
            break
        if depth == 1 and token == ",":
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts], "".join(rest).strip()[len("WHERE") :].strip() or None


def renamed(expression: str, names: Mapping[str, str]) -> tuple[str, set[str]]:
    """An expression with new column names, and the columns in it. Old names are folded."""
    tokens, made, used = _tokens(expression), [], set()
    qualifier = False
    for at, token in enumerate(tokens):
        after = next((other for other in tokens[at + 1 : at + 3] if other != " "), "")
        name = fold(_unquoted(token))
        if token == "." or (token == " " and qualifier):
            continue
        if qualifier := after == "." and token != " ":
            continue
        is_name = token[0] in '"`[_' or token[0].isalpha() or not token.isascii()
        if is_name and name in names and after != "(":
            used.add(name)
            made.append(quote(names[name]))
        else:
            # SQLite reads a double-quoted word that names no column as a string.
            made.append(literal(_unquoted(token)) if token[0] == '"' else token)
    return "".join(made).strip(), used


def attempt(*statements: str) -> list[Any] | None:
    """The last statement's rows in an empty database, or None if SQLite refuses one."""
    with closing(sqlite3.connect(":memory:")) as db:
        try:
            return [db.execute(statement).fetchall() for statement in statements][-1]
        except sqlite3.Error:
            return None
