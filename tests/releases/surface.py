"""Prints, a line each, what programs may rely on in the release that runs this script."""

import dataclasses
import inspect

import click

import refobjects
from refobjects.cli import main


def parameters(label, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        optional = parameter.default is not parameter.empty
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{label} takes {parameter.name} at position {position}"
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{label} takes {parameter.kind.description} arguments"
        elif parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{label} takes {parameter.name} by name"
        if optional:
            yield f"{label} does without {parameter.name}"


def members(name, cls):
    for base in cls.__mro__[1:]:
        if issubclass(base, Exception):
            yield f"{name} is a {base.__name__}"
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        yield f"{name}.{field.name}"
    for attribute in vars(cls):
        if not attribute.startswith("_"):
            yield f"{name}.{attribute}"
            if inspect.isroutine(method := getattr(cls, attribute)):
                yield from parameters(f"{name}.{attribute}", method)


def surface():
    for name in refobjects.__all__:
        yield name
        value = getattr(refobjects, name)
        if inspect.isclass(value):
            yield from members(name, value)
        elif inspect.isfunction(value):
            yield from parameters(name, value)
    for name, command in main.commands.items():
        yield f"refobjects {name}"
        for option in command.params:
            if isinstance(option, click.Option):
                yield from (f"refobjects {name} {flag}" for flag in option.opts)


if __name__ == "__main__":
    print(*surface(), sep="\n")
