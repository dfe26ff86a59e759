"""Making the replica and copying the rows into it, a bounded batch to a transaction.

Like the ORM, this writes the application's tables itself and has the generators do the
bookkeeping. Rows are written whole, so a required reference may name a row of a later batch; its
bookkeeping then follows in a second pass. The file is sound only at the end, and nobody sees it
before.
"""

from __future__ import annotations

import secrets
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from refobjects.adopt.model_plan import Field, ModelPlan, Reference
from refobjects.adopt.report import Report, sample
from refobjects.adopt.source import Source
from refobjects.engine.database import Database
from refobjects.engine.writer import Writer
from refobjects.errors import RefObjectsError, WriteRefused
from refobjects.generators import edits
from refobjects.generators.edits import NewRows
from refobjects.membership import founding
from refobjects.orm.declaring import creation, describe
from refobjects.orm.model import family_of
from refobjects.protocol import ids
from refobjects.protocol.schema import Schema, Table
from refobjects.store import app_tables
from refobjects.store.store import Store
from refobjects.tidying import duplicates

_BATCH_ROWS = 16_384
_BATCH_BYTES = 8 << 20
Row = tuple[Any, ...]


def load(code: str) -> tuple[Schema, list[str]]:
    """Runs the generated module, so that the file is made from the very models the user gets."""
    module = ModuleType(f"refobjects_adopted_{secrets.token_hex(4)}")
    sys.modules[module.__name__] = module  # Annotations are looked up there.
    try:
        exec(compile(code, "<adopted models>", "exec"), vars(module))
        family = family_of(module.Base)
        return describe.schema(family), creation.definitions(family)
    finally:
        del sys.modules[module.__name__]


def fill(
    path: Path,
    name: str,
    code: str,
    source: Source,
    models: list[ModelPlan],
    report: Report,
    advance: Callable[[int], None],
) -> None:
    """`advance` is told of each batch's objects and references."""
    with closing(Database(path)) as database:
        founding.found(database, *load(code), name)
        with database.borrow() as store:
            # After a failure the file is discarded. Otherwise it is flushed once, at the end.
            store.db.executescript(
                "PRAGMA foreign_keys = OFF; PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF"
            )
            _Filler(database, store, source, advance).fill(models)
            store.begin_read()
            if broken := store.db.execute("PRAGMA foreign_key_check").fetchone():
                raise _unfaithful(f"a reference in {broken[0]} leads nowhere")
            _report_duplicates(store, models, report)
            store.rollback()
            store.db.execute("PRAGMA journal_mode = WAL").fetchall()


class _Filler:
    def __init__(
        self, database: Database, store: Store, source: Source, advance: Callable[[int], None]
    ) -> None:
        self._database = database
        self._store = store
        self._source = source
        self._advance = advance

    @contextmanager
    def _writing(self) -> Iterator[Writer]:
        writer = Writer(self._store, self._database.context)
        yield writer
        writer.commit()

    def fill(self, models: list[ModelPlan]) -> None:
        waiting = dict.fromkeys(models)
        later = [(model, ref) for model in models for ref in model.sets]
        while waiting:
            model = min(waiting, key=lambda m: sum(ref.target in waiting for ref in m.refs))
            ahead = [ref for ref in model.refs if ref.target in waiting]
            try:
                self._create(model, {ref.name for ref in ahead})
            except WriteRefused as error:
                raise WriteRefused(
                    f"Table {model.table.name} cannot be adopted. {error}"
                ) from error
            later += [(model, ref) for ref in ahead]
            del waiting[model]
        for model, ref in later:
            self._link(model, ref)

    def _create(self, model: ModelPlan, ahead: set[str]) -> None:
        source, plain = self._source, len(model.fields)
        selected = ["i.id", *(source.fetch(field.column) for field in model.fields)]
        selected += [
            f"(SELECT x.id FROM {ref.relation.matches} m CROSS JOIN {ref.target.table.ids} x "
            "ON x.row = m.target WHERE m.row = i.row)"
            for ref in model.refs
        ]
        query = f"SELECT {', '.join(selected)} FROM {model.table.adopted()} ORDER BY i.row"
        for rows in _batches(source.db.execute(query)):
            new, *columns = map(list, zip(*rows, strict=True))
            values = {
                f.name: self._stored(f, c) for f, c in zip(model.fields, columns, strict=False)
            }
            targets = {r.name: c for r, c in zip(model.refs, columns[plain:], strict=True)}
            refs = {n: [id or ids.NIL for id in c] for n, c in targets.items() if n not in ahead}
            with self._writing() as writer:
                table = writer.store.catalog.named[model.table_name]
                self._insert(table, new, values, targets)
                batch = NewRows(table.key, new, {**values}, {**refs})
                edits.create(writer, [batch], written=True)
            self._advance(len(new) + sum(len(c) - c.count(ids.NIL) for c in refs.values()))

    def _stored(self, field: Field, values: list[Any]) -> list[Any]:
        if field.column.raw_text:
            values = list(map(self._source.decode, values))
        if field.kind.respells:
            return [None if value is None else field.kind.store(value) for value in values]
        return values

    def _insert(
        self,
        table: Table,
        new: list[bytes],
        values: dict[str, list[Any]],
        targets: dict[str, list[Any]],
    ) -> None:
        """Inserts rows, and reads them back to be sure that SQLite has converted nothing."""
        db, keys = self._store.db, [id.hex() for id in new]
        columns = [keys, *(values[field.name] for field in table.fields)]
        columns += ([id and id.hex() for id in targets[ref.name]] for ref in table.refs)
        rows = dict(zip(keys, zip(*columns, strict=True), strict=True))
        app_tables.insert(self._store, table, rows.values())
        for stored in app_tables.select(db, table, keys):
            if stored != rows[stored[0]]:
                for name, a, b in zip(
                    app_tables.columns(table), rows[stored[0]], stored, strict=True
                ):
                    if a != b:
                        raise _unfaithful(
                            f"{table.name}.{name} turned {sample(a)} into {sample(b)}"
                        )

    def _link(self, model: ModelPlan, ref: Reference) -> None:
        rows = f"{ref.relation.matches} m"
        if ref.owner:
            rows += f" CROSS JOIN {ref.owner.matches} o ON o.row = m.row"
        query = (
            f"SELECT s.id, x.id FROM {rows} "
            f"CROSS JOIN {model.table.ids} s ON s.row = {'o.target' if ref.owner else 'm.row'} "
            f"CROSS JOIN {ref.target.table.ids} x ON x.row = m.target"
        )
        for pairs in _batches(self._source.db.execute(query)):
            with self._writing() as writer:
                table = writer.store.catalog.named[model.table_name]
                reference = next(one for one in table.references if one.name == ref.name)
                if reference.many:
                    app_tables.link(writer.store, reference, ((s.hex(), t.hex()) for s, t in pairs))
                generate = edits.add if reference.many else edits.assign
                generate(writer, table.key, reference.key, pairs, written=True)
            self._advance(len(pairs))


def _batches(rows: Iterable[Row]) -> Iterator[list[Any]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += sum(map(sys.getsizeof, row))
        if len(batch) == _BATCH_ROWS or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _report_duplicates(store: Store, models: list[ModelPlan], report: Report) -> None:
    """Values that were distinct only in their spelling, such as two spellings of one date."""
    counts = Counter((same.table.name, same.columns) for same in duplicates.find(store))
    origins = {model.table_name: model.table.name for model in models}
    for (table, columns), count in counts.items():
        report.change(
            f"{origins[table]} ({', '.join(columns)})",
            f"It is unique, but {count:,} of its values now occur twice or more. All the rows are "
            "kept, and `refobjects conflicts` lists them.",
        )


def _unfaithful(what: str) -> RefObjectsError:
    return RefObjectsError(
        f"The copy is not true to the source: {what}. Nothing was written. Please report this."
    )
