"""Finding the reference fields among a class's annotations, which may name classes to come."""

from __future__ import annotations

import builtins
import inspect
import re
import sys
import types
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ForwardRef, Literal, Optional, Self, Union, get_args, get_origin

from sqlalchemy.orm import DynamicMapped, Mapped, WriteOnlyMapped, declared_attr

from refobjects.errors import DeclarationError
from refobjects.orm import compat
from refobjects.orm.declaring import field_types
from refobjects.orm.declaring.field_types import Annotation, BackrefOptions, Kind, Lazy, RefOptions

_FOUND = "__refobjects_fields__"
_MARKERS = {name: getattr(field_types, name) for name in get_args(Kind)}
_STREAMED: dict[Any, Lazy] = {WriteOnlyMapped: "write_only", DynamicMapped: "dynamic"}
_CONTAINERS = {one.__name__: one for one in (Mapped, *_STREAMED)}
_FALLBACKS = {"Optional": Optional, "Union": Union, "Self": Self, **_CONTAINERS} | {
    # A model that is still to come may be called Warning, but hardly int.
    name: value
    for name, value in vars(builtins).items()
    if name.islower()
}
_SELF = "typing.Self"
Shape = Literal["one", "list", "set", "dict", "streamed"]
"""What an attribute holds. A streamed one is write-only or dynamic, and never loaded."""
_SHAPES: dict[Kind, Shape] = {"Ref": "one", "RefSet": "set", "Backrefs": "list"}


@dataclass(frozen=True)
class Declared:
    """One `Ref`, `RefSet` or `Backrefs` field, as written."""

    kind: Kind
    target: str
    """The name of the target's class."""
    target_class: type | None
    optional: bool
    options: RefOptions | BackrefOptions
    shape: Shape


class _Unresolved(type):
    """Stands for a class that is not defined yet."""

    def __getattr__(cls, name: str) -> type:
        if name.startswith("_"):
            raise AttributeError(name)
        return _Unresolved(name, (), {})


class _Names(ChainMap[str, Any]):
    def __missing__(self, name: str) -> Any:
        if name.startswith("__"):  # Debuggers and pytest look into the frames of a traceback.
            raise KeyError(name)
        return _Unresolved(name, (), {})


_Found = Declared | Callable[[type], Declared]
"""A `declared_attr` is run for each class."""


def extract(owners: Sequence[type]) -> dict[str, Declared]:
    """Takes the reference fields out of a class and its mixins, so SQLAlchemy does not see them."""
    cls = owners[0]
    found: dict[str, _Found] = {}
    for owner in reversed(owners):
        if _FOUND not in vars(owner) and (own := _extract_own(owner)):
            setattr(owner, _FOUND, own)
        for name in vars(owner).keys() | annotations_of(owner).keys():
            found.pop(name, None)
        found.update(vars(owner).get(_FOUND, {}))
    fields = {name: one if isinstance(one, Declared) else one(cls) for name, one in found.items()}
    return {
        name: replace(one, target=cls.__name__, target_class=cls) if one.target == _SELF else one
        for name, one in fields.items()
    }


def annotations_of(cls: Any) -> dict[str, Any]:
    if sys.version_info >= (3, 14):
        import annotationlib

        return annotationlib.get_annotations(cls, format=annotationlib.Format.FORWARDREF)
    return inspect.get_annotations(cls)


def _extract_own(owner: type) -> dict[str, _Found]:
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    names = _Names({}, module, _MARKERS, _FALLBACKS)
    annotations = annotations_of(owner)
    own: dict[str, _Found] = {}
    for name, annotation in annotations.items():
        label, value = f"{owner.__name__}.{name}", vars(owner).get(name)
        if _marker(annotation, names, label) or isinstance(value, RefOptions | BackrefOptions):
            own[name] = _declared(annotation, names, value, label)
    for name, value in list(vars(owner).items()):
        label = f"{owner.__name__}.{name}"
        if isinstance(value, declared_attr):
            function = inspect.unwrap(value.fget)
            returned = annotations_of(function).get("return")
            if _marker(returned, names, label) or _calls_options(function):
                own[name] = partial(_run_declared_attr, function, returned, names, label)
        if name in own:
            delattr(owner, name)
        elif isinstance(value, RefOptions | BackrefOptions):
            raise _needs_annotation(label)
    if own:
        owner.__annotations__ = {k: v for k, v in annotations.items() if k not in own}
    return own


def _calls_options(function: Callable[..., Any]) -> bool:
    """Any other `declared_attr` must be left to SQLAlchemy, which calls it just once."""
    if not inspect.isfunction(function):
        return False
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    return any(one is field_types.ref or one is field_types.backrefs for one in used)


def _run_declared_attr(
    function: Callable[[type], Any], returned: Any, names: _Names, label: str, cls: type
) -> Declared:
    return _declared(returned, names, function(cls), label)


def _needs_annotation(label: str) -> DeclarationError:
    return DeclarationError(
        f"{label} needs an annotation, or as a declared_attr a return type: "
        "Ref[T], RefSet[T] or Backrefs[T]."
    )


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


def _unpack(annotation: Any, names: _Names, label: str) -> tuple[Shape, Any, Lazy | None]:
    """An annotation's shape, what it says of the members, and how it has them loaded."""
    if marker := _marker(annotation, names, label):
        return _SHAPES[marker.kind], marker.argument, None
    container = _alternatives(annotation, names, label)[0]
    if get_origin(container) not in _CONTAINERS.values():
        raise _needs_annotation(label)
    (inner,) = get_args(container)
    if lazy := _STREAMED.get(get_origin(container)):
        return "streamed", inner, lazy
    collection = _alternatives(inner, names, label)[0]
    if isinstance(origin := get_origin(collection), type):
        shape: Shape = (
            "dict" if issubclass(origin, Mapping) else "set" if issubclass(origin, Set) else "list"
        )
        return shape, get_args(collection)[-1], None
    return "one", inner, None


def _declared(annotation: Any, names: _Names, options: Any, label: str) -> Declared:
    shape, argument, lazy = _unpack(annotation, names, label)
    kind: Kind = "Ref" if shape == "one" else "Backrefs" if shape == "list" else "RefSet"
    alternatives = _alternatives(argument, names, label)
    targets = [one for one in alternatives if one not in (None, type(None))]
    optional = len(targets) < len(alternatives)
    if len(targets) != 1 or not isinstance(targets[0], type) or (optional and shape != "one"):
        raise DeclarationError(f"{label} must name exactly one model, as in {kind}[Artist].")
    target = targets[0]
    if isinstance(options, BackrefOptions):
        kind = "Backrefs"
    elif kind == "Backrefs":
        raise DeclarationError(
            f'{label} needs `= backrefs("field")`, naming the field. References of its own have '
            f"no order: write RefSet[{target.__name__}] for those. For a list that keeps its "
            f"order, give {target.__name__} a Ref with ref(ordered=True), and name that."
        )
    elif options is None:
        options = RefOptions()
    elif not isinstance(options, RefOptions):
        raise DeclarationError(f"{label} takes `= ref(...)` or nothing, not {options!r}.")
    elif options.on_delete == "set_null" and kind == "Ref" and not optional:
        raise DeclarationError(
            f"{label} is required, so it cannot be set to null. "
            f"Write Ref[{target.__name__} | None], or choose another on_delete."
        )
    elif options.unique and kind == "RefSet":
        raise DeclarationError(f"{label}: a RefSet cannot be unique. Put a Ref on its target.")
    elif options.ordered and kind == "RefSet":
        raise DeclarationError(
            f"{label}: a RefSet cannot be ordered. Give {target.__name__} a Ref with "
            "ref(ordered=True), or if it can be in several lists, make a model for the entries "
            f"with such a Ref and a Ref[{target.__name__}]."
        )
    elif options.ordered and options.unique:
        raise DeclarationError(
            f"{label} is unique, so there is no list to order. Remove unique=True or ordered=True."
        )
    options = replace(options, lazy=lazy or options.lazy)
    known = None if isinstance(target, _Unresolved) else target
    return Declared(kind, target.__name__, known, optional, options, _shape(shape, options, label))


def _shape(annotated: Shape, options: RefOptions | BackrefOptions, label: str) -> Shape:
    """Options have the last word, as they have in `relationship()`."""
    streamed, made = options.lazy in _STREAMED.values(), options.collection_class
    if annotated == "one" and (streamed or made):
        raise DeclarationError(
            f"{label} is one object, and has options for a collection. Remove them, or annotate "
            "it as RefSet[T] or Backrefs[T]."
        )
    if streamed:
        return "streamed"
    if made is None and annotated == "dict":
        raise DeclarationError(
            f'{label} is a dict. Name its keys: collection_class=attribute_keyed_dict("name").'
        )
    if made is None:
        return annotated
    specimen = made()
    kind = compat.emulated(specimen) or type(specimen)
    if issubclass(kind, Mapping | Set):
        return "dict" if issubclass(kind, Mapping) else "set"
    if isinstance(options, RefOptions):
        raise DeclarationError(
            f"{label}: references have no order, so its collection_class must be a set or a dict. "
            "To keep an order, give the members a Ref with ref(ordered=True), and use Backrefs."
        )
    return "list"
