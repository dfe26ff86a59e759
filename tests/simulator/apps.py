"""Generated applications: a chain of Alembic revisions that may branch, and the models of each.

Revisions work on the columns of `note`. A *slot* is a column for as long as its values keep one
shape, so a rename keeps the slot and a conversion starts another. Each backfill wraps what it reads
in its revision's name, and so a value such as `r3(r2(a7))` tells what has been done to it.
"""

import atexit
import random
import shutil
import tempfile
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from tests.simulator.models import REFERENCES, TABLES


class Backfill(NamedTuple):
    revision: str
    inputs: tuple
    moved: bool
    """The slot takes over from its inputs, which the revision ends."""
    form: str
    otherwise: str | None = None
    """The form of the values that its WHERE leaves out, if it has one."""

    def apply(self, *values):
        matched = self.otherwise is None or any(digit in values[0] for digit in "159")
        return (self.form if matched else self.otherwise).format(*values)


@dataclass(frozen=True)
class Level:
    """One release of the app."""

    name: str
    revisions: frozenset
    columns: dict
    """The slots of a note's columns, by their names."""
    optional: frozenset = frozenset()
    note: str = "note"
    label: str = ""
    """Whether a note has a label: "required", "optional" or not at all."""
    label_slot: str = ""
    """The slot of the labels' texts, if they were made from a column."""
    ended: frozenset = frozenset()
    """The slots that an app at an earlier level must no longer be given objects without."""
    features: frozenset = frozenset()
    """Those of `merging.apps` that it has turned on."""
    tables = TABLES
    references = REFERENCES

    def table(self, model):
        return self.note if model == "note" else model

    def slots(self, model):
        fixed = {name: name for name in self.tables[model].columns}
        return fixed | self.columns if model == "note" else fixed


FIRST = Level("r1", frozenset({"r1"}), {name: name for name in "abc"})


@dataclass
class App:
    folder: Path
    levels: list = field(default_factory=lambda: [FIRST])
    backfills: dict = field(default_factory=dict)
    """By the slot that each fills."""
    story: list = field(default_factory=list)

    def above(self, level):
        return [other for other in self.levels if other.revisions > level.revisions]


@cache
def _root():
    """In memory where the system offers that, since every commit waits for the disk."""
    shared = Path("/dev/shm")
    root = tempfile.mkdtemp(prefix="simulator", dir=shared if shared.is_dir() else None)
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    return root


def scratch_folder():
    return Path(tempfile.mkdtemp(dir=_root()))


_KINDS = {"convert": 5, "convert_by_row": 2, "convert_some": 2, "derive": 4, "derive_some": 1}
_KINDS |= {"move": 3, "move_some": 1, "split": 3, "join": 2, "loosen": 1, "drop": 2, "add": 1}
_KINDS |= {
    "rename": 2,
    "rename_table": 1,
    "label": 3,
    "extract": 2,
    "extract_shared": 2,
    "count": 1,
}
_VARIANTS = {"convert_some": "retype", "extract": "link", "extract_shared": "link"}
_VARIANTS |= {"convert_by_row": "mend", "drop": "spoil"}
_ONE_COLUMN = ("convert", "loosen", "derive", "move")
_ON_RELEASE_1 = ("convert", "convert_by_row", "convert_some", "loosen", "rename", "add")
"""Those that release 1 runs without a fault of its own, if older devices then write no more."""


def scripted(*kinds):
    """An app with a revision of each of these kinds, all on its first column."""
    app = App(scratch_folder())
    write_release(app, FIRST, None, _first_revision())
    for kind in kinds:
        _revise(app, app.levels[-1], kind, list(app.levels[-1].columns))
    return app


@lru_cache(maxsize=4)
def generate(number=None, mixed=False):
    """Without a number, an app that never changes."""
    app = scripted()
    rng, variants = random.Random(f"app {number}"), random.Random(f"variants {number}")
    for _ in range(0 if number is None else rng.choice((1, 2, 2, 3, 3, 4))):
        if not mixed and len(app.levels[-1].columns) > 1 and rng.random() < 0.15:
            _branch(app, rng)
        else:
            kinds = {k: w for k, w in _KINDS.items() if k in _ON_RELEASE_1 or not mixed}
            (kind,) = rng.choices(list(kinds), list(kinds.values()))
            level = app.levels[-1]
            if not mixed and variants.random() < 0.5:
                kind = _VARIANTS.get(kind, kind)
            _revise(app, level, kind, rng.sample(sorted(level.columns), len(level.columns)))
    return app


def _revise(app, level, kind, columns):
    revision = _Revision(app, level, f"r{len(app.levels) + 1}", columns)
    getattr(revision, kind)()
    app.levels.append(revision.level)
    write_release(app, revision.level, level.name, revision.lines, revision.prelude)
    told = "; ".join(revision.prelude + revision.lines)
    app.story.append(f"{revision.name}, after {level.name}: {told}")
    return revision.level


def _branch(app, rng):
    base = app.levels[-1]
    sides = [
        _revise(app, base, rng.choice(_ONE_COLUMN), [column])
        for column in rng.sample(sorted(base.columns), 2)
    ]
    changed = {item for side in sides for item in side.columns.items() - base.columns.items()}
    kept = set.intersection(*(set(side.columns.items()) for side in sides))
    name = f"r{len(app.levels) + 1}"
    merged = replace(
        base,
        name=name,
        revisions=sides[0].revisions | sides[1].revisions | {name},
        columns=dict(sorted(changed | kept)),
        optional=sides[0].optional | sides[1].optional,
        ended=sides[0].ended | sides[1].ended,
    )
    app.levels.append(merged)
    write_release(app, merged, tuple(side.name for side in sides), ["pass"])
    app.story.append(f"{name} merges {sides[0].name} and {sides[1].name}")


class _Revision:
    """Has a method for each kind. It works on the first of `columns`."""

    def __init__(self, app, level, name, columns):
        self.app, self.name, self.lines = app, name, []
        self.prelude = []
        """The lines of a revision just before it, at which no release stops."""
        self.level = replace(level, name=name, revisions=level.revisions | {name})
        self.table, self.column, self.others = level.note, columns[0], columns[1:]
        self.slot, self.new = level.columns[self.column], f"n{name[1:]}"

    def _change(self, **changes):
        self.level = replace(self.level, **changes)

    def _fill(self, column, inputs, moved, form=None, otherwise=None):
        slot = f"{column}/{self.name}"
        if form is None:
            form = f"{self.name}({'|'.join(['{}'] * len(inputs))})"
        self.app.backfills[slot] = Backfill(self.name, tuple(inputs), moved, form, otherwise)
        ended = {self.level.columns[column]} if column in self.level.columns else set()
        self._change(columns=self.level.columns | {column: slot}, ended=self.level.ended | ended)

    def _wrapped(self, *columns):
        between = " || '|' || "
        return f"'{self.name}(' || {between.join(columns)} || ')'"

    def _update(self, assignments, some=False):
        where = f" WHERE {self.column} GLOB '*[159]*'" * some
        self.lines.append(f'op.execute("UPDATE {self.table} SET {assignments}{where}")')

    def _add(self):
        column = f'sa.Column("{self.new}", sa.String(), nullable=False)'
        self.lines.append(f'op.add_column("{self.table}", {column})')

    def _drop(self, column):
        self.lines.append(f'op.drop_column("{self.table}", "{column}")')
        self._change(columns={k: v for k, v in self.level.columns.items() if k != column})

    def convert(self, some=False):
        self._update(f"{self.column} = {self._wrapped(self.column)}", some)
        self._fill(self.column, [self.slot], True, otherwise="{}" if some else None)

    def convert_some(self):
        self.convert(some=True)

    def retype(self):
        """Through bytes, which SQLite would not convert by itself."""
        for kind in ("LargeBinary", "String"):
            self.lines.append(f'op.convert_column("{self.table}", "{self.column}", sa.{kind}())')
        self._fill(self.column, [self.slot], True, "{}")

    def mend(self):
        """No value is JSON, so each waits for the UPDATE, whether or not it is hidden."""
        convert = f'op.convert_column("{self.table}", "{self.column}", sa.{{}}())'.format
        self.lines.append(convert("JSON"))
        self._update(f"{self.column} = json_quote({self._wrapped(self.column)})")
        self.lines.append(convert("String"))
        self._fill(self.column, [self.slot], True)

    def spoil(self):
        """No value is a number, but none counts once the column is dropped."""
        if self.others:
            self.prelude = [f'op.convert_column("{self.table}", "{self.column}", sa.Integer())']
            self._change(ended=self.level.ended | {self.slot})
        self.drop()

    def convert_by_row(self):
        """On a replica without notes, it runs no UPDATE at all."""
        rows = f'op.get_bind().exec_driver_sql("SELECT id, {self.column} FROM {self.table}").all()'
        update = f'"UPDATE {self.table} SET {self.column} = ? WHERE id = ?"'
        self.lines.append(
            f"for id, value in {rows}: "
            f'op.get_bind().exec_driver_sql({update}, (f"{self.name}({{value}})", id))'
        )
        self._fill(self.column, [self.slot], True)

    def derive(self, some=False, moved=False):
        self._add()
        self._update(f"{self.new} = {self._wrapped(self.column)}", some)
        self._fill(self.new, [self.slot], moved, otherwise="" if some else None)

    def derive_some(self):
        self.derive(some=True)

    def move(self, some=False):
        self.derive(some, moved=True)
        self._drop(self.column)

    def move_some(self):
        self.move(some=True)

    def split(self):
        self.derive(moved=True)
        self.convert()

    def join(self):
        if not self.others:
            return self.move()
        columns = [self.column, self.others[0]]
        self._add()
        self._update(f"{self.new} = {self._wrapped(*columns)}")
        self._fill(self.new, [self.level.columns[column] for column in columns], True)
        for column in columns:
            self._drop(column)

    def loosen(self):
        if self.column in self.level.optional:
            return self.convert()
        self.lines.append(f'op.alter_column("{self.table}", "{self.column}", nullable=True)')
        self._fill(self.column, [self.slot], True, "{}")
        self._change(optional=self.level.optional | {self.column})

    def add(self):
        self._add()
        self._fill(self.new, [], False, "")

    def drop(self):
        return self._drop(self.column) if self.others else self.add()

    def rename(self):
        old, new, level = self.column, self.new, self.level
        self.lines.append(f'op.alter_column("{self.table}", "{old}", new_column_name="{new}")')
        self._change(
            columns={new if name == old else name: slot for name, slot in level.columns.items()},
            optional=frozenset(new if name == old else name for name in level.optional),
        )

    def rename_table(self):
        self.lines.append(f'op.rename_table("{self.table}", "memo_{self.name}")')
        self._change(note=f"memo_{self.name}")

    def label(self):
        """Gives every note the default label, or takes the labels away again."""
        if self.level.label:
            self.lines += [f'op.drop_ref("{self.table}", "label")', 'op.drop_table("label")']
            return self._change(label="", label_slot="")
        id = f"stable_id('{self.name}')"
        self._add_labels(id, f"VALUES ({id}, 'default')")

    def extract(self, shared=False):
        """Moves a column into a label: each note's own, or one for each value."""
        if self.level.label or not self.others:
            return self.label()
        id = f"stable_id('{self.name}', {self.column if shared else 'id'})"
        self._add_labels(id, f"SELECT {id}, {self._wrapped(self.column)} FROM {self.table}")
        slot = f"label/{self.name}"
        self.app.backfills[slot] = Backfill(self.name, (self.slot,), True, f"{self.name}({{}})")
        self._change(label_slot=slot)
        self._drop(self.column)

    def extract_shared(self):
        self.extract(shared=True)

    def link(self):
        """Makes a label of each value, and then a Ref of the column, which names it by its text."""
        if self.level.label or not self.others:
            return self.label()
        required, text = self.column != "a", self._wrapped(self.column)
        rows = f"SELECT stable_id({text}), {text} FROM {self.table}"
        self.lines += [
            'op.create_model("label", sa.Column("text", sa.String(), nullable=False))',
            f'op.execute("INSERT INTO label (id, text) {rows}")',
        ]
        self._update(f"{self.column} = {text}")
        names = f'"{self.table}", "{self.column}", "label", "label"'
        self.lines.append(f'op.convert_to_ref({names}, key="text", required={required})')
        slot = f"label/{self.name}"
        self.app.backfills[slot] = Backfill(self.name, (self.slot,), True, f"{self.name}({{}})")
        columns = {k: v for k, v in self.level.columns.items() if k != self.column}
        self._change(label="required" if required else "optional", label_slot=slot, columns=columns)

    def _add_labels(self, id, rows):
        required = self.column != "a"
        self.lines += [
            'op.create_model("label", sa.Column("text", sa.String(), nullable=False))',
            f'op.add_ref("{self.table}", "label", "label", required={required})',
            f'op.execute("INSERT INTO label (id, text) {rows}")',
        ]
        self._update(f"label_id = {id}")
        self._change(label="required" if required else "optional")

    def count(self):
        self.lines.append(f'op.execute("{COUNTING.format(self.name)}")')


COUNTING = (
    "CREATE TRIGGER counting_{} AFTER INSERT ON folder "
    "BEGIN UPDATE desk SET tally = coalesce(tally, 0) + 1; END"
)


def write_release(app, level, previous, lines, prelude=(), models=""):
    """Each release has a folder, with its models and just the revisions that it ships."""
    versions = app.folder / level.name / "versions"
    versions.mkdir(parents=True)
    for earlier in level.revisions - {level.name}:
        for path in (app.folder / earlier / "versions").glob("*.py"):
            shutil.copy(path, versions)
    if prelude:
        _write_revision(versions, f"before_{level.name}", previous, prelude)
        previous = f"before_{level.name}"
    _write_revision(versions, level.name, previous, lines)
    (versions.parent / "models.py").write_text(models or _models(level))


def _write_revision(versions, name, previous, lines):
    body = "".join(f"    {line}\n" for line in lines)
    (versions / f"{name}.py").write_text(
        f"import sqlalchemy as sa\nfrom alembic import op\n\nrevision = {name!r}\n"
        f"down_revision = {previous!r}\n\n\ndef upgrade():\n{body}"
    )


def _first_revision():
    extra = {
        "desk": ['sa.Column("tally", sa.Integer())'],
        "tag": ['sa.Column("folded", sa.String(), sa.Computed("lower(code)"), unique=True)'],
    }
    lines = []
    for model, table in TABLES.items():
        columns = [f'sa.Column("{c}", sa.String(), nullable=False)' for c in FIRST.slots(model)]
        listed = ", ".join(columns + extra.get(model, []))
        lines.append(f'op.create_model("{model}", {listed}, lifetime="{table.lifetime}")')
    return lines + adding_references(TABLES)


def adding_references(tables):
    lines = []
    for model, table in tables.items():
        for ref in table.references:
            head = f'"{model}", "{ref.key}", "{ref.target}", on_delete="{ref.on_delete}"'
            single = f"op.add_ref({head}, required={ref.required})"
            lines.append(f"op.add_ref_set({head})" if ref.many else single)
    return lines


_HEADER = """\
import dataclasses

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, composite, mapped_column

from refobjects import Model, Ref, RefSet, ref


class Base(Model, migrations="."):
    pass


@dataclasses.dataclass
class Money:
    amount: str
    currency: str
"""
_EXTRA = {
    "desk": "tally: Mapped[int | None]",
    "folder": 'price: Mapped[Money] = composite("amount", "currency")',
    "tag": 'folded: Mapped[str | None] = mapped_column(sa.Computed("lower(code)"), unique=True)',
}


def declaring(ref, *options):
    target = ref.target.title() + " | None" * (not ref.required and not ref.many)
    listed = ", ".join([f'on_delete="{ref.on_delete}"', *options])
    return f'{ref.key}: {"RefSet" if ref.many else "Ref"}["{target}"] = ref({listed})'


def _models(level):
    source = _HEADER
    if level.label:
        source += "class Label(Base):\n    text: Mapped[str]\n"
    for model, table in TABLES.items():
        lines = [f'__tablename__ = "{level.table(model)}"']
        for name in level.slots(model):
            lines.append(f"{name}: Mapped[str{' | None' * (name in level.optional)}]")
        lines += map(declaring, table.references)
        if model == "note" and level.label:
            lines.append(f"label: Ref[Label{' | None' * (level.label == 'optional')}]")
        lines.append(_EXTRA.get(model, ""))
        source += f'class {model.title()}(Base, lifetime="{table.lifetime}"):\n'
        source += "".join(f"    {line}\n" for line in lines)
    return source
