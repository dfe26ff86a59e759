"""Following the source's foreign keys to their rows, and dealing with those that lead nowhere.

Keys are compared as SQLite compares them: with the affinity and collation of the target column.
The results are tables in the private copy, so that memory does not grow with the data.
"""

from __future__ import annotations

import sqlite3
from dataclasses import dataclass, field

from refobjects.adopt.report import (
    ROWS_LISTED,
    Dangling,
    DanglingRow,
    DanglingRows,
    OnDangling,
    Report,
)
from refobjects.adopt.source import COLLATIONS, Column, Source, Table, as_hex
from refobjects.adopt.sqltext import fold
from refobjects.protocol.ids import new_id
from refobjects.store.sql import literal


@dataclass(eq=False)
class Relation:
    table: Table
    columns: list[Column]
    target: Table
    target_columns: list[Column]
    on_delete: str
    """As SQL spells it. Empty if the source does not declare the relation."""
    blanks: list[int | str] = field(default_factory=list)
    """The values that stand for no target, as NULL does. Only an undeclared relation has any."""
    blanks_differ: bool = False
    """Its rows say "no target" in several ways, which may mean several things."""
    matches: str = ""
    """A table of (row, target), for the rows with a whole key. `target` is NULL if it dangles."""
    resolved: int = 0
    """How many adopted rows have a target."""
    dangling: int = 0
    respelled: int = 0
    """In how many the key matches its target without being the same value, as '1' matches 1."""

    @property
    def label(self) -> str:
        return self.table.label(*self.columns)

    @property
    def is_lossy(self) -> bool:
        """Whether some of its values could not be had from the Ref again."""
        return bool(self.dangling or self.respelled or self.blanks_differ)

    @property
    def sets_null(self) -> bool:
        """Whether the source would set it to NULL if its target were deleted."""
        if any(column.not_null for column in self.columns):
            return False
        no_default = all((c.default or "NULL").upper() == "NULL" for c in self.columns)
        return self.on_delete == "SET NULL" or (self.on_delete == "SET DEFAULT" and no_default)


def declared(source: Source, report: Report) -> list[Relation]:
    """The source's foreign keys that can be followed, matched."""
    relations = []
    for one in [one for t in source.tables.values() for one in _declared(source, t, report)]:
        if match(source, one):
            relations.append(one)
        else:
            report.leave(
                f"foreign key {one.label}",
                f"Some of its values match several rows of {one.target.name}. They stay, as plain "
                "data.",
            )
    return relations


def resolve(
    source: Source, relations: list[Relation], on_dangling: OnDangling, report: Report
) -> None:
    """Gives each adopted row its id, and settles the rows that dangle in the matched relations."""
    db = source.db
    db.create_function("adopt_new_id", 0, lambda: new_id().bytes)
    for table in source.tables.values():
        table.ids = source.scratch_name()
        db.execute(f"CREATE TABLE {table.ids} (row INTEGER PRIMARY KEY, id BLOB)")
        db.execute(
            f"INSERT INTO {table.ids} SELECT {table.rowid}, adopt_new_id() "
            f"FROM {table.rows} NOT INDEXED ORDER BY {table.rowid}"
        )
    for one in relations:
        _list(source, one, "m.target IS NULL", on_dangling, False, report)
    if report.dangling and on_dangling == "stop":
        failing = {(one.table, *one.columns) for one in report.dangling}
        asked = [one for one in report.undeclared if one.status == "given"]
        raise DanglingRows(report.dangling, [u for u in asked if (u.table, u.column) in failing])
    if report.dangling and on_dangling == "drop":
        _drop(source, relations, report)
    for one in relations:
        one.resolved, one.dangling, one.respelled = db.execute(
            "SELECT count(m.target), count(*) - count(m.target), "
            "count(*) FILTER (WHERE m.target IS NOT NULL AND m.respelled) "
            f"FROM {one.matches} m CROSS JOIN {one.table.ids} i ON i.row = m.row"
        ).fetchone()


def _declared(source: Source, table: Table, report: Report) -> list[Relation]:
    # Not through sqlite-utils, which raises for a key to a view and guesses at a missing one.
    rows = source.db.execute(
        'SELECT id, "table", "from", "to", on_delete FROM pragma_foreign_key_list(?) '
        "ORDER BY id DESC, seq",
        (table.name,),
    ).fetchall()
    found: dict[tuple[object, ...], Relation] = {}
    for id in dict.fromkeys(key for key, *_ in rows):
        parts = (part for key, *part in rows if key == id)
        targets, own, theirs, rules = zip(*parts, strict=True)
        columns = [table.by_name[fold(name)] for name in own if fold(name) in table.by_name]
        target, wanted = source.tables.get(fold(targets[0])), []
        if target and None in theirs:
            wanted = target.key
        elif target:
            wanted = [target.by_name[fold(name)] for name in theirs if fold(name) in target.by_name]
        if target and len(own) == len(columns) == len(wanted):
            relation = Relation(table, columns, target, wanted, rules[0])
            found.setdefault((*columns, *wanted), relation)
        else:
            lack = "has no such key" if target else "is not an adopted table"
            report.leave(
                f"foreign key {table.label(*columns)}",
                f"Its target {targets[0]} {lack}. The values stay, as plain data.",
            )
    return sorted(found.values(), key=lambda one: table.columns.index(one.columns[0]))


def key_table(source: Source, target: Table, columns: list[Column]) -> str:
    """Makes a table of (k0, k1, ..., row), in which keys are found as SQLite would find them."""
    db, keys = source.db, source.scratch_name()
    parts = ", ".join(f"k{at}" for at in range(len(columns)))
    definitions = ", ".join(
        f"k{at} {c.affinity} COLLATE {c.collation if c.collation in COLLATIONS else 'BINARY'}"
        for at, c in enumerate(columns)
    )
    db.execute(
        f"CREATE TABLE {keys} ({definitions}, row, PRIMARY KEY ({parts}, row)) WITHOUT ROWID"
    )
    db.execute(
        f"INSERT INTO {keys} SELECT {', '.join(c.sql for c in columns)}, {target.rowid} "
        f"FROM {target.rows} t NOT INDEXED WHERE {_whole(columns)}"
    )
    return keys


def match(source: Source, one: Relation) -> bool:
    """Fills `one.matches`. False if some key matches several rows."""
    db, table = source.db, one.table
    keys, one.matches = key_table(source, one.target, one.target_columns), source.scratch_name()
    blanks = ", ".join(literal(b) if isinstance(b, str) else str(b) for b in one.blanks)
    # The unary plus takes away the affinity of the referring column.
    equal = " AND ".join(f"k.k{at} = +t.{c.sql}" for at, c in enumerate(one.columns))
    differ = " OR ".join(
        f"+k.k{at} COLLATE BINARY != +t.{c.sql}" for at, c in enumerate(one.columns)
    )
    db.execute(f"CREATE TABLE {one.matches} (row INTEGER PRIMARY KEY, target INTEGER, respelled)")
    try:
        db.execute(
            f"INSERT OR FAIL INTO {one.matches} SELECT t.{table.rowid}, k.row, {differ} "
            f"FROM {table.rows} t NOT INDEXED LEFT JOIN {keys} k ON {equal} "
            f"WHERE {_whole(one.columns)} "
            f"AND +t.{one.columns[0].sql} COLLATE BINARY NOT IN ({blanks})"
        )
    except sqlite3.IntegrityError:
        return False
    finally:
        db.execute(f"DROP TABLE {keys}")
    return True


def _whole(columns: list[Column]) -> str:
    return " AND ".join(f"typeof(t.{column.sql}) != 'null'" for column in columns)


def _list(
    source: Source, one: Relation, where: str, action: OnDangling, dropped: bool, report: Report
) -> None:
    table = one.table
    count = source.scalar(f"SELECT count(*) FROM {one.matches} m WHERE {where}")
    if not count:
        return
    names = [column.name for column in table.key] or ["rowid"]
    selected = [as_hex(column) for column in table.key] or ["m.row"]
    rows = source.db.execute(
        f"SELECT {', '.join([*selected, *map(as_hex, one.columns)])} FROM {one.matches} m "
        f"CROSS JOIN {table.rows} t ON t.{table.rowid} = m.row WHERE {where} LIMIT {ROWS_LISTED}"
    )
    decoded = ([source.decode(value) for value in row] for row in rows)
    listed = [DanglingRow(dict(zip(names, r, strict=False)), r[len(names) :]) for r in decoded]
    columns = [column.name for column in one.columns]
    report.dangling.append(
        Dangling(table.name, columns, one.target.name, action, dropped, count, listed)
    )


def _drop(source: Source, relations: list[Relation], report: Report) -> None:
    """Leaves out the rows that dangle, and in turn those that would dangle without them."""
    db, queue = source.db, source.scratch_name()
    tables = list(source.tables.values())
    db.execute(f"CREATE TABLE {queue} (owner INTEGER, row INTEGER, UNIQUE (owner, row))")
    for one in relations:
        db.execute(f"CREATE INDEX {source.scratch_name()} ON {one.matches} (target)")
        db.execute(
            f"INSERT OR IGNORE INTO {queue} SELECT ?, row FROM {one.matches} WHERE target IS NULL",
            (tables.index(one.table),),
        )
    done = 0
    while done < (end := source.scalar(f"SELECT ifnull(max(rowid), 0) FROM {queue}")):
        for one in relations:
            if not one.sets_null:
                db.execute(
                    f"INSERT OR IGNORE INTO {queue} SELECT ?, m.row FROM {queue} q "
                    f"CROSS JOIN {one.matches} m ON m.target = q.row "
                    "WHERE q.rowid > ? AND q.rowid <= ? AND +q.owner = ?",
                    (tables.index(one.table), done, end, tables.index(one.target)),
                )
        done = end

    def dropped(table: Table) -> str:
        return f"(SELECT row FROM {queue} WHERE owner = {tables.index(table)})"

    for table in tables:
        table.count -= db.execute(f"DELETE FROM {table.ids} WHERE row IN {dropped(table)}").rowcount
    for one in relations:
        where = f"target IN {dropped(one.target)}"
        if one.sets_null:
            where += f" AND m.row NOT IN {dropped(one.table)}"
        _list(source, one, f"m.{where}", "null" if one.sets_null else "drop", True, report)
        db.execute(f"UPDATE {one.matches} AS m SET target = NULL WHERE {where}")
