"""How well the values of a column fit the keys of a table.

0, -1 and empty text are how many apps say "none". Such a value is a blank, unless it is a key too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from refobjects.adopt import defaults
from refobjects.adopt.naming import Key
from refobjects.adopt.relations import key_table
from refobjects.adopt.source import Column, Source, Table, as_hex

_BLANKS = (0, -1, "", "0", "-1")
_IS_BLANK = f"t.value IN {_BLANKS!r}"
_SPARSE = 1000
"""A number this many times a table's size is hardly one of its keys by chance."""
_LONG = 8
"""Nor is text of this length."""
_EXAMPLES = 5
_KINDS = 1000


@dataclass(frozen=True)
class Fit:
    key: Key
    found: int
    """How many distinct values are keys."""
    missing: int
    """How many are neither keys nor blanks."""
    examples: list[Any]
    """Of the missing."""
    blanks: list[int | str]
    """Those in the rows, and the column's default if it is one."""
    blanks_differ: bool
    """The rows have several, counting NULL."""
    telling: bool

    @property
    def is_plausible(self) -> bool:
        return self.found >= max(self.missing, 1)


class Fitter:
    """Its tables are in the private copy, so that memory does not grow with the data."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._keys: dict[Key, str] = {}
        self._unique: dict[Key, bool] = {}
        self._values: dict[Column, str] = {}

    def is_unique(self, key: Key) -> bool:
        if key not in self._unique:
            twice = f"SELECT 1 FROM {self._keys_of(key)} GROUP BY k0 HAVING count(*) > 1"
            self._unique[key] = not self._source.scalar(f"SELECT EXISTS ({twice})")
        return self._unique[key]

    def holds_all(self, table: Table, column: Column, key: Key) -> bool:
        """Whether there are values other than blanks, and all are keys. It stops at a misfit."""
        values = f"SELECT 1 FROM {self._values_of(table, column)} t WHERE NOT {_IS_BLANK}"
        query = f"SELECT EXISTS ({values}) AND NOT EXISTS ({values} AND NOT {self._is_key(key)})"
        return bool(self._source.scalar(query))

    def is_telling(self, table: Table, column: Column, key: Key) -> bool:
        """Whether some value is a key, and would hardly be one by chance."""
        query = (
            f"SELECT 1 FROM {self._values_of(table, column)} t WHERE iif(typeof(value) IN "
            f"('text', 'blob'), length(value) >= {_LONG}, value >= {_SPARSE * key.table.count}) "
            f"AND {self._is_key(key)}"
        )
        return bool(self._source.scalar(f"SELECT EXISTS ({query})"))

    def fit(self, table: Table, column: Column, key: Key) -> Fit:
        source, values, is_key = self._source, self._values_of(table, column), self._is_key(key)
        found = source.scalar(f"SELECT count(*) FROM {values} t WHERE {is_key}")
        others = f"FROM {values} t WHERE NOT {is_key} AND"
        missing = source.scalar(f"SELECT count(*) {others} NOT {_IS_BLANK}")
        examples = source.db.execute(
            f"SELECT {as_hex(replace(column, sql='value'))} {others} NOT {_IS_BLANK} "
            f"LIMIT {_EXAMPLES}"
        ).fetchall()
        held = [value for (value,) in source.db.execute(f"SELECT value {others} {_IS_BLANK}")]
        nulls = f"SELECT 1 FROM {table.rows} t WHERE typeof(t.{column.sql}) = 'null'"
        differ = len(held) > 1 or bool(held and source.scalar(f"SELECT EXISTS ({nulls})"))
        if (default := defaults.evaluate(column)) and default.value in _BLANKS:
            query = f"SELECT value FROM (SELECT ? AS value) t WHERE NOT {is_key}"
            held += [value for (value,) in source.db.execute(query, (default.value,))]
        blanks: list[int | str] = [blank for blank in _BLANKS if blank in held]
        decoded = [source.decode(value) for (value,) in examples]
        return Fit(
            key, found, missing, decoded, blanks, differ, self.is_telling(table, column, key)
        )

    def is_tree(self, table: Table, column: Column, key: Key) -> bool:
        """Whether some row has no parent in its own table, and none is its own parent."""
        roots, loops = self._source.db.execute(
            "SELECT count(*) - count(k.row), count(*) FILTER (WHERE k.row = t.row) FROM "
            f"(SELECT {table.rowid} AS row, +{column.sql} AS value FROM {table.rows} NOT INDEXED) "
            f"t LEFT JOIN {self._keys_of(key)} k ON k.k0 = t.value"
        ).fetchone()
        return bool(roots and not loops)

    def beside(self, table: Table, column: Column, other: Column) -> list[Any]:
        """The first distinct values of `other`, in the rows where `column` has one."""
        rows = self._source.db.execute(
            f"SELECT DISTINCT {as_hex(other)} FROM {table.rows} t NOT INDEXED "
            f"WHERE +t.{column.sql} NOT IN {_BLANKS!r} AND t.{other.sql} NOT NULL LIMIT {_KINDS}"
        )
        return [self._source.decode(value) for (value,) in rows]

    def _is_key(self, key: Key) -> str:
        return f"EXISTS (SELECT 1 FROM {self._keys_of(key)} k WHERE k.k0 = +t.value)"

    def _keys_of(self, key: Key) -> str:
        if key not in self._keys:
            self._keys[key] = key_table(self._source, key.table, [key.column])
        return self._keys[key]

    def _values_of(self, table: Table, column: Column) -> str:
        """A table of the column's distinct values."""
        if column not in self._values:
            name = self._values[column] = self._source.scratch_name()
            self._source.db.execute(f"CREATE TABLE {name} (value PRIMARY KEY) WITHOUT ROWID")
            self._source.db.execute(  # This skips NULL too.
                f"INSERT OR IGNORE INTO {name} "
                f"SELECT t.{column.sql} FROM {table.rows} t NOT INDEXED"
            )
        return self._values[column]
