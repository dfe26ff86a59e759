"""Writing the module of models. The source's own text enters it only through `_string`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from refobjects.adopt.model_plan import Field, Index, ModelPlan, Reference, Sql
from refobjects.orm.declaring.family import snake_case

_WIDTH, _WIDEST = 88, 100
"""Lines are wrapped at the first, and a formatter set to either leaves them alone."""
_INDENT = "    "
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}

_UNTYPED = '''class Untyped(sa.types.UserDefinedType[Any]):
    """Keeps each integer, float, text or blob as it is."""

    cache_ok = True

    def get_col_spec(self, **options: Any) -> str:
        return "BLOB"'''


@dataclass
class _Call:
    function: str
    arguments: list[_Code]

    def __str__(self) -> str:
        comma = "," if not self.function and len(self.arguments) == 1 else ""
        return f"{self.function}({', '.join(map(str, self.arguments))}{comma})"


@dataclass
class _Text:
    value: str
    keyword: str = ""

    def __str__(self) -> str:
        return self.keyword + _string(self.value)


_Code = str | _Call | _Text


def render(models: list[ModelPlan]) -> str:
    types = {field.kind.type for model in models for field in model.fields}
    helpers = [_UNTYPED] * ("Untyped" in types)
    blocks = [*helpers, "class Base(Model):\n    pass", *("\n".join(_class(m)) for m in models)]
    body = "\n\n\n".join(blocks)
    return f"{_header(body)}\n\n\n{body}\n"


def _header(body: str) -> str:
    code = re.sub(r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'""", "", body)
    used = set(re.findall(r"\w+", code))

    def some(module: str, *names: str) -> list[str]:
        wanted = [name for name in names if name in used]
        return [f"from {module} import {', '.join(wanted)}"] if wanted else []

    standard = ["import datetime as dt"] * ("dt" in used)
    standard += some("decimal", "Decimal") + some("typing", "Any")
    alchemy = ["import sqlalchemy as sa"] * ("sa" in used)
    alchemy += some("sqlalchemy.orm", "Mapped", "mapped_column")
    # Linters differ on whether these two belong in one block.
    own = ["# isort: split"] * bool(alchemy)
    own += some("refobjects", "Backrefs", "Model", "Ref", "RefSet", "backrefs", "ref")
    first = ['"""The models of an adopted database. Change them through migrations."""']
    groups = [first, ["from __future__ import annotations"], standard, alchemy, own]
    return "\n\n".join("\n".join(group) for group in groups if group)


def _class(model: ModelPlan) -> Iterator[str]:
    yield f"class {model.name}(Base):"
    yield from _origin("Table", model.table.name, model.table_name)
    settings: list[str] = []
    if snake_case(model.name) != model.table_name:
        settings += _lines("__tablename__ = ", _string(model.table_name))
    arguments: list[_Code] = [*map(_index, model.indexes)]
    arguments += [_Call("sa.CheckConstraint", [_sql(check)]) for check in model.checks]
    if arguments:
        settings += _lines("__table_args__ = ", _Call("", arguments))
    yield from [*settings, ""] if settings else []
    for column in model.table.columns:
        for ref in model.refs:
            if ref.relation.columns[0] is column:
                yield from _reference(ref)
        for field in model.fields:
            if field.column is column:
                yield from _field(field)
    for ref in model.sets:
        yield from _reference(ref)
    for back in model.backrefs:
        head = f"{back.name}: Backrefs[{back.source.name}] = "
        yield from _lines(head, _Call("backrefs", [_Text(back.field)]))


def _origin(noun: str, old: str, new: str) -> Iterator[str]:
    """A comment with the name in the source, unless only its case and underscores differ."""
    if old.lower().replace("_", "") != new.replace("_", ""):
        while len(text := _string(old).replace("#", "\\x23")) > 60:
            old = old[: min(len(old) - 4, 55)] + "..."
        yield f"{_INDENT}# {noun} {text} in the source."


def _field(field: Field) -> Iterator[str]:
    yield from _origin("Column", field.column.name, field.name)
    kind = field.kind
    arguments: list[_Code] = [kind.type] if kind.type else []
    if kind.annotation == "Any":
        arguments.append(f"nullable={field.optional}")
    arguments += ["unique=True"] * field.unique + ["index=True"] * field.indexed
    if isinstance(field.default, Sql):
        arguments.append(_sql(field.default, "server_default="))
    elif field.default is not None:
        arguments.append(_Text(field.default, "server_default="))
    optional = " | None" if field.optional and kind.annotation != "Any" else ""
    yield from _attribute(
        field.name, f"Mapped[{kind.annotation}{optional}]", "mapped_column", arguments
    )


def _reference(ref: Reference) -> Iterator[str]:
    arguments: list[_Code] = []
    if ref.on_delete != "restrict":
        arguments.append(f'on_delete="{ref.on_delete}"')
    arguments += ["unique=True"] * ref.unique
    target = ref.target.name + " | None" * ref.optional
    return _attribute(ref.name, f"{'RefSet' if ref.owner else 'Ref'}[{target}]", "ref", arguments)


def _attribute(name: str, annotation: str, function: str, arguments: list[_Code]) -> Iterator[str]:
    if arguments:
        return _lines(f"{name}: {annotation} = ", _Call(function, arguments))
    return _lines(f"{name}: ", annotation)


def _index(index: Index) -> _Call:
    parts: list[_Code] = [_sql(p) if isinstance(p, Sql) else _Text(p) for p in index.parts]
    if index.unique:
        return _Call("sa.UniqueConstraint", [*parts, _Text(index.name, "name=")])
    where = [_sql(index.where, "sqlite_where=")] if index.where else []
    return _Call("sa.Index", [_Text(index.name), *parts, *where])


def _sql(sql: Sql, keyword: str = "") -> _Call:
    # In text(), a colon before a word is a parameter unless it is escaped.
    escaped = re.sub(r"(?<![:\w]):(?=\w)|(?<=\\):(?=\w*(?![:\w]))", r"\\:", sql.text)
    return _Call(f"{keyword}sa.text", [_Text(escaped)])


def _lines(head: str, code: _Code, tail: str = "", indent: str = _INDENT) -> Iterator[str]:
    line = f"{indent}{head}{code}{tail}"
    if isinstance(code, _Call) and _width(line) > _WIDTH:
        yield _excused(f"{indent}{head}{code.function}(")
        for argument in code.arguments:
            yield from _lines("", argument, ",", indent + _INDENT)
        yield f"{indent}){tail}"
    elif isinstance(code, _Text) and _width(line) > _WIDEST:
        pieces = [""]
        for char in code.value:
            if _width(f"{indent}{code.keyword}{_string(pieces[-1] + char)},") > _WIDTH:
                pieces.append("")
            pieces[-1] += char
        for at, piece in enumerate(pieces):
            keyword, end = "" if at else code.keyword, tail if at == len(pieces) - 1 else ""
            yield f"{indent}{keyword}{_string(piece)}{end}"
    else:
        yield _excused(line)


def _excused(line: str) -> str:
    """Names are not cut to make a line fit. The second code is for linters without a limit."""
    return f"{line}  # noqa: E501, RUF100" if _width(line) > _WIDEST else line


def _width(line: str) -> int:
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in line)


def _string(text: str) -> str:
    """A Python literal, with whatever is invisible or looks like another character escaped."""
    mark = "'" if text.count('"') > text.count("'") else '"'
    return mark + "".join(f"\\{c}" if c == mark else _character(c) for c in text) + mark


def _character(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    accented = len(parts := unicodedata.normalize("NFD", char)) > 1 and parts[0].isascii()
    legible = char.isascii() or (char.isalpha() and accented and char < "\u2000")
    ideograph = "\u4e40" <= char <= "\u9fff"
    return char if (legible or ideograph) and char.isprintable() else ascii(char)[1:-1]
