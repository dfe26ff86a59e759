"""The models of the merging histories. A release has each feature turned on or off."""

import random
from dataclasses import dataclass
from functools import cache, lru_cache

from tests.simulator import apps
from tests.simulator.models import Reference, Table

_TAGS = Reference("tags", "tag", "set_null", many=True)
_TABLES = (
    Table("folder", "explicit", (Reference("parent", "folder", "cascade"),)),
    Table(
        "note",
        "explicit",
        (
            Reference("folder", "folder", "cascade", required=True),
            Reference("tag", "tag", "set_null"),
            _TAGS,
        ),
        ("text", "body", "views", "settings"),
    ),
    Table(
        "draft",
        "explicit",
        (Reference("folder", "folder", "cascade"), _TAGS),
        ("text", "body", "hours"),
    ),
    Table("tag", "explicit", (), ("text", "code")),
)
TABLES = {table.key: table for table in _TABLES}
KINDS = {"body": "text", "views": "sum", "hours": "sum", "settings": "keys"}
"""By column, the feature that makes it merge."""
_TYPES = {"views": ("int", "Integer()"), "hours": ("Decimal", "Numeric(15, 2)")}
_TYPES |= {"settings": ("dict", "JSON()")}
_PLAIN = ("str", "String()")
DAY = 86400
PERIOD = 30 * DAY
TRASHED = ("folder", "note", "tag")
_OPTIONS = {
    "trash": (TRASHED, "trash", "timedelta(days=30)", "None"),
    "edits": (("draft",), "delete_wins", "False", "True"),
    "duplicates": (("tag",), "merge_duplicates", "True", "False"),
}
"""By feature: the models, their keyword, and its values for on and for off."""
_FLAGS = {"acyclic": ("folder", "parent"), "ordered": ("note", "folder")}
ALL = frozenset([*KINDS.values(), *_OPTIONS, *_FLAGS])
NONE = frozenset()


@dataclass(frozen=True)
class Level(apps.Level):
    lapsed: frozenset = frozenset()
    """The features that an earlier release had, and this one has not."""
    tables = TABLES
    references = {(table.key, ref.key): ref for table in _TABLES for ref in table.references}  # noqa: RUF012


@cache
def scripted(*releases):
    """An app whose releases have these features."""
    app, had = apps.App(apps.scratch_folder(), []), NONE
    for number, features in enumerate(releases, 1):
        before = app.levels[-1] if app.levels else None
        revisions = frozenset(f"r{n}" for n in range(1, number + 1))
        level = Level(f"r{number}", revisions, {}, features=features, lapsed=had - features)
        lines = [] if before else _first_revision()
        for feature in sorted(features ^ (before.features if before else NONE)):
            lines += _turn(feature, feature in features)
        lines.insert(0, "from datetime import timedelta")
        apps.write_release(app, level, before and before.name, lines, models=_models(features))
        app.levels.append(level)
        had |= features
        if len(releases) > 1:
            app.story.append(f"{level.name} has {', '.join(sorted(features)) or 'no feature'}")
    return app


@lru_cache(maxsize=4)
def generate(number=None, mixed=False):
    """Without a number, an app that has every feature: from the start, unless it is `mixed`."""
    if number is None:
        return scripted(NONE, ALL) if mixed else scripted(ALL)
    rng = random.Random(f"merging app {number}")

    def some(features, share):
        return frozenset(one for one in sorted(features) if rng.random() < share)

    if not mixed and rng.random() < 0.25:
        return scripted(ALL, some(ALL, 0.5))
    second = some(ALL, 0.8)
    return scripted(NONE, second, *[second ^ some(ALL, 0.4)] * (rng.random() < 0.4))


def _first_revision():
    lines = []
    for model, table in TABLES.items():
        columns = [
            f'sa.Column("{name}", sa.{_TYPES.get(name, _PLAIN)[1]}, nullable=False'
            f"{', unique=True' * (name == 'code')})"
            for name in table.columns
        ]
        lines.append(f'op.create_model("{model}", {", ".join(columns)})')
    return lines + apps.adding_references(TABLES)


def _turn(feature, on):
    if feature in _FLAGS:
        return ['op.alter_ref("{}", "{}", {}={})'.format(*_FLAGS[feature], feature, on)]
    if feature in _OPTIONS:
        models, keyword, *values = _OPTIONS[feature]
        return [f'op.alter_model("{model}", {keyword}={values[not on]})' for model in models]
    return [
        f'op.set_merged("{table.key}", "{name}", {feature if on else None!r})'
        for table in _TABLES
        for name in table.columns
        if KINDS.get(name) == feature
    ]


_HEADER = """\
from datetime import timedelta
from decimal import Decimal

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

import refobjects
from refobjects import Backrefs, Model, Ref, RefSet, backrefs, ref


class Base(Model, migrations="."):
    pass
"""


def _models(features):
    source = _HEADER
    for model, table in TABLES.items():
        lines = ['notes: Backrefs["Note"] = backrefs("folder")'] * (model == "folder")
        for name in table.columns:
            (annotation, type), kind = _TYPES.get(name, _PLAIN), KINDS.get(name)
            call = f'refobjects.merged("{kind}", ' if kind in features else "mapped_column("
            unique = ", unique=True" * (name == "code")
            lines.append(f"{name}: Mapped[{annotation}] = {call}sa.{type}{unique})")
        for ref in table.references:
            flags = [f"{flag}=True" for flag in features if _FLAGS.get(flag) == (model, ref.key)]
            lines.append(apps.declaring(ref, *flags))
        options = [
            f", {keyword}={on}"
            for feature, (models, keyword, on, _) in _OPTIONS.items()
            if feature in features and model in models
        ]
        source += f"class {model.title()}(Base{''.join(options)}):\n"
        source += "".join(f"    {line}\n" for line in lines)
    return source
