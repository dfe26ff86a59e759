"""Carrying keys, unique constraints, indexes and checks over, or saying why they stay behind."""

from __future__ import annotations

import sqlite3
from itertools import pairwise

import sqlalchemy as sa
from sqlite_utils.db import XIndexColumn

from refobjects.adopt import identifiers, sqltext
from refobjects.adopt.identifiers import Names
from refobjects.adopt.kinds import Kind
from refobjects.adopt.model_plan import Index, ModelPlan, Sql
from refobjects.adopt.report import Report
from refobjects.adopt.source import COLLATIONS, Column, Source, Table
from refobjects.adopt.sqltext import fold
from refobjects.errors import DeclarationError
from refobjects.orm.declaring import constraints
from refobjects.store.sql import names, quote


class _Unportable(Exception):
    """Says why an expression cannot be carried over."""


def carry(source: Source, model: ModelPlan, sql_names: Names, report: Report) -> None:
    table = model.table
    indexes = _Indexes(source, model, sql_names, report)
    if table.key:
        indexes.add(table.key, unique=True)
    indexes.carry()
    for check in table.details.checks:
        try:
            model.checks.append(_check(source, model, check.check))
        except _Unportable as reason:
            report.leave(f"CHECK ({check.check}) of {table.name}", str(reason))
    if table.strict:
        report.leave(f"STRICT of {table.name}", "SQLite no longer refuses a value of another type.")
    pairs = set(pairwise(sqltext.words(table.details.schema)))
    if pairs & {("conflict", "replace"), ("conflict", "ignore")}:
        report.leave(f"ON CONFLICT of {table.name}", "A write that breaks a constraint is refused.")


def leave_checks(link: Table, report: Report) -> None:
    for check in link.details.checks:
        report.leave(f"CHECK ({check.check}) of {link.name}", "A RefSet takes no check.")


def has_narrower_unique(table: Table) -> bool:
    """Whether something less than a whole row is unique."""
    width = len(table.columns)
    uniques = [index for index in table.details.indexes if index.unique]
    return 0 < len(table.key) < width or any(
        None in index.columns or len(index.columns) < width for index in uniques
    )


class _Indexes:
    def __init__(self, source: Source, model: ModelPlan, sql_names: Names, report: Report) -> None:
        self._source = source
        self._model = model
        self._names = sql_names
        self._report = report
        self._made: set[tuple[str, ...]] = set()

    def carry(self) -> None:
        table = self._model.table
        details = {index.name: index.columns for index in table.details.xindexes}
        for index in sorted(
            table.details.indexes, key=lambda index: (not index.unique, -index.seq)
        ):
            parts = [part for part in details[index.name] if part.key]
            columns = [table.by_name.get(fold(part.name or "")) for part in parts if part.cid >= 0]
            plain = [column for column in columns if column]
            collations = [part.coll.upper() for part in parts]
            statement = self._statement(index.name)
            name = index.name if statement else ""
            texts, where = sqltext.index_parts(statement) if statement else ([], None)
            if where and len(plain) == 1 and sqltext.words(where) == _not_null(plain[0]):
                where = None  # NULLs are never duplicates.
            subject = f"index {name}" if name else f"unique constraint {table.label(*plain)}"
            if where or len(plain) < len(parts):
                if index.unique:
                    self._report.leave(
                        f"uniqueness of {subject}",
                        "Only whole columns can be unique: check it in Python.",
                    )
                self._add_expressions(name, parts, texts, where)
            elif index.unique:
                self._add_unique(subject, name, plain, collations)
            elif collations != [c.collation for c in plain] or len({p.desc for p in parts}) > 1:
                self._add_expressions(name, parts, texts, None)
            else:
                self.add(plain, unique=False, name=name)

    def _statement(self, index: str) -> str | None:
        query = "SELECT sql FROM sqlite_master WHERE type = 'index' AND name = ?"
        row = self._source.db.execute(query, (index,)).fetchone()
        return row[0] if row else None

    def _add_unique(
        self, subject: str, name: str, columns: list[Column], collations: list[str]
    ) -> None:
        differing = [(c, x) for c, x in zip(columns, collations, strict=True) if c.collation != x]
        if any(column.collation in COLLATIONS[1:] for column, _ in differing):
            self._report.leave(
                f"uniqueness of {subject}",
                "By the column's own collation it would refuse values that the source allows.",
            )
            self.add(columns, unique=False, name=name)
            return
        for _, collation in differing:
            self._report.leave(
                f"collation {collation} of {subject}", "Only exactly equal values are duplicates."
            )
        self.add(columns, unique=True, name=name)

    def add(self, columns: list[Column], unique: bool, name: str = "") -> None:
        model, places = self._model, self._places(columns)
        if places in self._made:
            return
        self._made.add(places)
        if unique:
            self._report_weakening(columns, places)
        ref = next((ref for ref in model.refs if places == (f"{ref.name}_id",)), None)
        field = next((field for field in model.fields if places == (field.name,)), None)
        usual = "_".join(["uq" if unique else "ix", model.table_name, *places])
        if ref:
            ref.unique = unique  # It has an index anyway.
        elif field and usual not in self._names.taken:
            self._names.taken.add(usual)
            field.unique, field.indexed = unique, not unique
        else:
            model.indexes.append(Index(self._name(name or usual), [*places], None, unique))

    def _report_weakening(self, columns: list[Column], places: tuple[str, ...]) -> None:
        """Says where the replica has None for the source's value, as None is no duplicate."""
        model, subject = self._model, f"uniqueness of {self._model.table.label(*columns)}"
        for ref in model.refs:
            parts = [f.name for f in model.fields if f.column in ref.relation.columns]
            if unfilled := [name for name in parts if name in places]:
                self._report.leave(
                    subject,
                    f"It holds only for objects that are given {' and '.join(unfilled)}, which "
                    f"setting {ref.name} does not do. Set both, or check it in Python.",
                )
            elif ref.relation.blanks and f"{ref.name}_id" in places:
                self._report.leave(
                    subject, f"It does not hold where {ref.name} is None: check that in Python."
                )

    def _places(self, columns: list[Column]) -> tuple[str, ...]:
        """The columns of the replica that stand for these. A Ref's stands for all of its key."""
        model, places = self._model, []
        for column in columns:
            whole = [
                ref
                for ref in model.refs
                if column in ref.relation.columns and {*ref.relation.columns} <= {*columns}
            ]
            field = model.field_for(column)
            places += [f"{ref.name}_id" for ref in whole] or ([field.name] if field else [])
        return tuple(dict.fromkeys(places))

    def _add_expressions(
        self, name: str, keys: list[XIndexColumn], texts: list[str], where: str | None
    ) -> None:
        model = self._model
        try:
            parts = [self._part(key, text) for key, text in zip(keys, texts, strict=True)]
            condition = _expression(model, where)[0] if where else None
            listed = ", ".join(p.text if isinstance(p, Sql) else quote(p) for p in parts)
            clause = f" WHERE {condition.text}" if condition else ""
            _try(model, "", f"CREATE INDEX i ON t ({listed}){clause}")
        except _Unportable as reason:
            self._report.leave(f"index {name}", str(reason))
        else:
            model.indexes.append(Index(self._name(name), parts, condition))

    def _part(self, key: XIndexColumn, text: str) -> str | Sql:
        column = self._model.table.by_name.get(fold(key.name)) if key.cid >= 0 else None
        if column is None:
            return _expression(self._model, text)[0]
        place, collation = self._places([column])[0], key.coll.upper()
        options = f" COLLATE {quote(collation)}" * (collation != column.collation)
        options += " DESC" * key.desc
        return Sql(quote(place) + options) if options else place

    def _name(self, wish: str) -> str:
        name = identifiers.snake(wish, "index")
        return self._names.claim(f"ix_{name}" if name.startswith("sqlite") else name)


def _not_null(column: Column) -> list[str]:
    return [fold(column.name), "is", "not", "null"]


def _expression(model: ModelPlan, text: str) -> tuple[Sql, list[Column]]:
    """An expression in the replica's terms, and the source's columns in it."""
    table, places = model.table, {}
    for name, column in table.by_name.items():
        ref, field = model.ref_for(column), model.field_for(column)
        places[name] = f"{ref.name}_id" if ref else field.name if field else ""
    made, used = sqltext.renamed(text, places)
    for name in sorted(used):
        column = table.by_name[name]
        if _only_asks_for_null(text, name):
            continue
        if model.ref_for(column):
            raise _Unportable(f"It uses {column.name}, which becomes a Ref.")
        if (field := model.field_for(column)) and _is_respelled(field.kind, made):
            raise _Unportable(f"It uses the text of {column.name}, whose spelling changes.")
    return Sql(made), [table.by_name[name] for name in used]


def _is_respelled(kind: Kind, expression: str) -> bool:
    """A bool's source may have no 't' in its rows so far, and yet compare it with one."""
    texts = [word[1:-1] for word in sqltext.words(expression) if word.startswith("'")]
    return kind.respells or (kind.annotation == "bool" and any(map(kind.fits, texts)))


def _only_asks_for_null(text: str, name: str) -> bool:
    words = sqltext.words(text)
    return all(
        words[at + 1 : at + 3] == ["is", "null"] or words[at + 1 : at + 4] == ["is", "not", "null"]
        for at, word in enumerate(words)
        if word == name
    )


def _try(model: ModelPlan, constraint: str, *statements: str) -> None:
    columns = names(["id", *(f.name for f in model.fields), *(f"{r.name}_id" for r in model.refs)])
    if sqltext.attempt(f"CREATE TABLE t ({columns}{constraint})", *statements) is None:
        raise _Unportable("It does not run in the replica. Does it use an app's own function?")


def _check(source: Source, model: ModelPlan, text: str) -> Sql:
    table = model.table
    made, used = _expression(model, text)
    columns = [sa.Column(field.name, sa.Text) for field in model.fields]
    columns += [
        sa.Column(f"{r.name}_id", sa.Text, info={constraints.REF: r.name}) for r in model.refs
    ]
    check = sa.CheckConstraint(sa.literal_column(made.text))
    try:
        constraints.check_table(model.name, sa.Table("t", sa.MetaData(), *columns, check))
    except DeclarationError:
        raise _Unportable(
            "Two valid edits could break it when they merge: check it in Python."
        ) from None
    _try(model, f", CHECK ({made.text})")
    if any(f.optional and f.column in used and f.column in table.key for f in model.fields):
        try:
            _try(model, f", CHECK ({made.text})", "INSERT INTO t DEFAULT VALUES")
        except _Unportable:
            raise _Unportable("It would refuse new objects, which have no old key.") from None
    try:
        broken = source.scalar(f"SELECT count(*) FROM {quote(table.name)} WHERE NOT ({text}\n)")
    except sqlite3.OperationalError as error:
        raise _Unportable(f"It fails on the source's own rows: {error}.") from None
    if broken:
        raise _Unportable(f"The source breaks it already, in {broken:,} of its rows.")
    return made
