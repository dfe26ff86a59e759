"""The formats as text, read off the types that decode them.

    python -m tests.formats.outline

writes the files directly in `schema/`, which describe the code as it is.
"""

from pathlib import Path

from msgspec import Struct, inspect

from refobjects.engine.deferred import Write
from refobjects.engine.revisions import Carried, Record
from refobjects.evolution.backfill_queue import Work
from refobjects.generators.cleared import Sources
from refobjects.membership.rejoin.common_past import Replayed
from refobjects.protocol.effectors import Effector
from refobjects.protocol.entries import Head
from refobjects.protocol.merging.cells import State
from refobjects.protocol.messages import MAGIC, VERSION, Header, Span
from refobjects.protocol.schema import Schema
from refobjects.store.deletions import Cause
from refobjects.store.file_format import format_sql

SCHEMA = Path(__file__).parents[2] / "schema"
_BOUNDS = ("ge", "gt", "le", "lt", "min_length", "max_length")


def wire():
    return f"magic {MAGIC.decode()}, version {VERSION}\n" + _outline(
        [Header, Span, Head, Effector, State]
    )


def values():
    return _outline([Schema, Cause, Replayed, Record, Work, Carried, Write, Sources])


DESCRIPTIONS = {"database.sql": format_sql, "values.txt": values, "wire.txt": wire}


def _outline(roots):
    structs = {}
    for root in roots:
        _name(inspect.type_info(root), structs)
    return "".join(f"\n{text}" for text in structs.values())


def _name(info, structs):
    if isinstance(info, inspect.StructType):
        return _struct(info, structs)
    if isinstance(info, inspect.UnionType):
        return " | ".join(sorted(_name(one, structs) for one in info.types))
    if isinstance(info, inspect.EnumType):
        return " | ".join(f"{member.value} ({member.name})" for member in info.cls)
    if isinstance(info, inspect.LiteralType):
        return " | ".join(map(repr, sorted(info.values)))
    parts = [getattr(info, part, None) for part in ("key_type", "value_type", "item_type")]
    inner = [_name(p, structs) for p in [*parts, *getattr(info, "item_types", ())] if p]
    bounds = [f"{b}={v}" for b in _BOUNDS if (v := getattr(info, b, None)) is not None]
    name = type(info).__name__.removesuffix("Type").lower()
    return name + f"[{', '.join(inner)}]" * bool(inner) + f"({', '.join(bounds)})" * bool(bounds)


def _default(field):
    return field.default_factory() if callable(field.default_factory) else field.default


def _struct(info, structs):
    name = info.cls.__name__
    if issubclass(info.cls, Struct) and name not in structs:
        structs[name] = ""
        tag = "" if info.tag is None else f", first {info.tag}"
        lines = [f"{name}: {'array' if info.array_like else 'map'}{tag}"]
        for field in info.fields:
            default = "" if field.required else f" = {_default(field)!r}"
            lines.append(f"    {field.encode_name}: {_name(field.type, structs)}{default}")
        structs[name] = "\n".join(lines) + "\n"
    return name


if __name__ == "__main__":
    for name, describe in DESCRIPTIONS.items():
        (SCHEMA / name).write_text(describe(), "utf-8")
