"""From models to their Alembic environment, and back."""

from __future__ import annotations

import configparser
import importlib
import sys
from pathlib import Path

from refobjects.errors import DeclarationError
from refobjects.orm.declaring.family import Family
from refobjects.orm.model import Model, family_of

INI = "alembic.ini"
SECTION = "refobjects"


def migrations_of(family: Family) -> Path | None:
    """The folder that `migrations=` gives, or else an ini file above the models that names them."""
    if family.migrations:
        return family.migrations
    file = getattr(sys.modules.get(family.base.__module__), "__file__", None)
    if file is None:
        return None
    module = Path(file).resolve()
    for folder in module.parents:
        name, _, base = models_in(folder / INI).partition(":")
        run_as_script = (module, family.base.__name__) == (
            folder.joinpath(*name.split(".")).with_suffix(".py") if name else None,
            base,
        )
        if run_as_script or (base and getattr(sys.modules.get(name), base, None) is family.base):
            return folder / INI
    return None


def models_in(ini: Path) -> str:
    """The models that an ini file names. Empty if it is missing, or another environment's."""
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        parser.read(ini, encoding="utf-8")
    except (configparser.Error, UnicodeError):
        return ""
    return parser.get(SECTION, "models", fallback="")


def load(spec: str) -> tuple[str, Family]:
    """Imports `module` or `module:Base`. Returns the latter form, and the models."""
    name, _, attribute = spec.partition(":")
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise DeclarationError(
            f"There is no module {name!r} to take the models from. Name it as in app.models:Base, "
            "and run the command from the folder that it is imported from."
        ) from None
    bases = [
        key
        for key, value in vars(module).items()
        if isinstance(value, type) and Model in value.__bases__ and attribute in ("", key)
    ]
    if len(bases) != 1:
        raise DeclarationError(
            f"{name} has {len(bases) or 'no'} classes like `class {attribute or 'Base'}(Model)`. "
            f"Name the models' base class, as in {name}:Base."
        )
    return f"{name}:{bases[0]}", family_of(getattr(module, bases[0]))
