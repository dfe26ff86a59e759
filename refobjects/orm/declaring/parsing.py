"""Finding the reference fields among a class's annotations, which may name classes to come."""

from __future__ import annotations

import builtins
import inspect
import re
import sys
import types
from collections import ChainMap
from dataclasses import dataclass, replace
from typing import Any, ForwardRef, Optional, Self, Union, get_args, get_origin

from refobjects.errors import DeclarationError
from refobjects.orm.declaring import field_types
from refobjects.orm.declaring.field_types import Annotation, BackrefOptions, Kind, RefOptions

_FOUND = "__refobjects_fields__"
_MARKERS = {name: getattr(field_types, name) for name in get_args(Kind)}
_FALLBACKS = {"Optional": Optional, "Union": Union, "Self": Self} | {
    # A model that is still to come may be called Warning, but hardly int.
    name: value
    for name, value in vars(builtins).items()
    if name.islower()
}
_SELF = "typing.Self"


@dataclass(frozen=True)
class Declared:
    """One `Ref`, `RefSet` or `Backrefs` field, as written."""

    kind: Kind
    target: str
    """The name of the target's class."""
    target_class: type | None
    optional: bool
    options: RefOptions | BackrefOptions


class _Unresolved(type):
    """Stands for a class that is not defined yet."""

    def __getattr__(cls, name: str) -> type:
        if name.startswith("_"):
            raise AttributeError(name)
        return _Unresolved(name, (), {})


class _Names(ChainMap[str, Any]):
    def __missing__(self, name: str) -> Any:
        return _Unresolved(name, (), {})


def extract(cls: type) -> dict[str, Declared]:
    """Takes the reference fields out of a class and its mixins, so SQLAlchemy does not see them."""
    found: dict[str, Declared] = {}
    for owner in reversed(cls.__mro__[:-1]):
        if _FOUND not in vars(owner) and (own := _extract_own(owner)):
            setattr(owner, _FOUND, own)
        for name in vars(owner).keys() | annotations_of(owner).keys():
            found.pop(name, None)
        found.update(vars(owner).get(_FOUND, {}))
    return {
        name: replace(one, target=cls.__name__, target_class=cls) if one.target == _SELF else one
        for name, one in found.items()
    }


def annotations_of(cls: type) -> dict[str, Any]:
    if sys.version_info >= (3, 14):
        import annotationlib

        return annotationlib.get_annotations(cls, format=annotationlib.Format.FORWARDREF)
    return inspect.get_annotations(cls)


def _extract_own(owner: type) -> dict[str, Declared]:
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    names = _Names({}, module, _MARKERS, _FALLBACKS)
    annotations, own = annotations_of(owner), {}
    for name, annotation in annotations.items():
        label = f"{owner.__name__}.{name}"
        if marker := _marker(annotation, names, label):
            own[name] = _declared(marker, names, vars(owner).get(name), label)
    for name, value in list(vars(owner).items()):
        if name in own:
            delattr(owner, name)
        elif isinstance(value, RefOptions | BackrefOptions):
            raise DeclarationError(
                f"{owner.__name__}.{name} needs an annotation: Ref[T], RefSet[T] or Backrefs[T]."
            )
    if own:
        owner.__annotations__ = {k: v for k, v in annotations.items() if k not in own}
    return own


def _marker(annotation: Any, names: _Names, label: str) -> Annotation | None:
    if isinstance(annotation, ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        text = annotation.strip("'\"")
        heads = re.findall(r"([\w.]+)\s*\[", text) or re.findall(r"^[\w.]+$", text)
        if not any(_names_marker(head, names) for head in heads):
            return None
        annotation = _evaluate(text, names, label)
    if any(isinstance(inner, Annotation) for inner in get_args(annotation)):
        raise DeclarationError(f"{label}: write Ref[T] or Ref[T | None], inside nothing else.")
    return annotation if isinstance(annotation, Annotation) else None


def _names_marker(dotted: str, names: _Names) -> bool:
    first, *rest = dotted.split(".")
    return rest[-1] in _MARKERS if rest else isinstance(names[first], Annotation)


def _evaluate(text: str, names: _Names, label: str) -> Any:
    try:
        return eval(text, {}, names)  # The user's own annotation, as typing would evaluate it.
    except Exception as error:
        raise DeclarationError(f"{label}: {text!r} cannot be read. {error}") from error


def _alternatives(argument: Any, names: _Names, label: str) -> list[Any]:
    if isinstance(argument, ForwardRef):
        argument = argument.__forward_arg__
    if isinstance(argument, str):
        return _alternatives(_evaluate(argument, names, label), names, label)
    if get_origin(argument) in (Union, types.UnionType):
        return [one for inner in get_args(argument) for one in _alternatives(inner, names, label)]
    return [_Unresolved(_SELF, (), {}) if argument is Self else argument]


def _declared(marker: Annotation, names: _Names, options: Any, label: str) -> Declared:
    alternatives = _alternatives(marker.argument, names, label)
    targets = [one for one in alternatives if one not in (None, type(None))]
    optional = len(targets) < len(alternatives)
    if len(targets) != 1 or not isinstance(targets[0], type) or (optional and marker.kind != "Ref"):
        raise DeclarationError(f"{label} must name exactly one model, as in {marker.kind}[Artist].")
    if marker.kind == "Backrefs":
        if not isinstance(options, BackrefOptions):
            raise DeclarationError(f'{label} needs `= backrefs("field")`, naming the field.')
    elif options is None:
        options = RefOptions()
    elif not isinstance(options, RefOptions):
        raise DeclarationError(f"{label} takes `= ref(...)` or nothing, not {options!r}.")
    elif options.on_delete == "set_null" and marker.kind == "Ref" and not optional:
        raise DeclarationError(
            f"{label} is required, so it cannot be set to null. "
            f"Write Ref[{targets[0].__name__} | None], or choose another on_delete."
        )
    elif options.unique and marker.kind == "RefSet":
        raise DeclarationError(f"{label}: a RefSet cannot be unique. Put a Ref on its target.")
    target = targets[0]
    known = None if isinstance(target, _Unresolved) else target
    return Declared(marker.kind, target.__name__, known, optional, options)
