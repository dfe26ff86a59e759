"""Writing a new Alembic environment."""

from __future__ import annotations

import os
import shutil
import sys
from importlib.resources import files
from pathlib import Path
from string import Template

from alembic import command
from alembic.config import Config

from refobjects.errors import DeclarationError, StorageError
from refobjects.migrations import locating
from refobjects.migrations.running import rehearsal


def write(
    root: Path, directory: Path, models: str, database: Path | None, first_revision: bool
) -> list[Path]:
    """Writes `alembic.ini` and the environment's folder under `root`. Returns the new files."""
    root = root.resolve()
    ini, folder = root / locating.INI, root / directory
    _require_free(ini, folder)
    sys.path.insert(0, str(root))
    spec, family = locating.load(_module(root, models))
    family.configure()
    url = "# sqlalchemy.url = sqlite:///%(here)s/app.db"
    if database:
        url = f"sqlalchemy.url = sqlite:///{_relative(root, database)}"
    settings = Template(_template("alembic.ini.txt")).substitute(
        directory=_relative(root, folder), url=url, models=spec
    )
    try:
        (folder / "versions").mkdir(parents=True)
        ini.write_text(settings, "utf-8")
        (folder / "env.py").write_text(_template("env.py.txt"), "utf-8")
        (folder / "script.py.mako").write_text(_template("script.py.mako"), "utf-8")
        if first_revision:
            with rehearsal.explained():
                config = Config(str(ini))
                config.messaging_opts = {"quiet": True}
                command.revision(config, "Create the first models", autogenerate=True)
    except BaseException:
        ini.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return [ini, *sorted(path for path in folder.rglob("*") if path.suffix in (".py", ".mako"))]


def _require_free(ini: Path, folder: Path) -> None:
    if locating.models_in(ini):
        raise StorageError(f"{ini} already exists, and is set up for refobjects. Go on using it.")
    steps = []
    if os.path.lexists(ini):
        steps.append(f"rename {ini.name} to legacy.ini, for `alembic -c legacy.ini`")
    if os.path.lexists(folder):
        steps.append("name a new folder, as in `--directory revisions`")
    if steps:
        raise StorageError(
            f"{ini if os.path.lexists(ini) else folder} already exists. Another Alembic "
            "environment cannot migrate a replica, which starts a history of its own. Keep that "
            f"one for the databases that are not adopted yet: {', and '.join(steps)}."
        )


def _template(name: str) -> str:
    return files(__package__).joinpath("templates", name).read_text("utf-8")


def _module(root: Path, models: str) -> str:
    """Turns `app/models.py:Base` into `app.models:Base`."""
    file, found, base = models.rpartition(".py")
    if not found or base[:1] not in ("", ":"):
        return models
    path = (root / f"{file}.py").resolve()
    if not path.is_relative_to(root):
        raise DeclarationError(f"{path} is outside {root}. Name it as a module, like app.models.")
    parts = path.relative_to(root).with_suffix("").parts
    return ".".join(part for part in parts if part != "__init__") + base


def _relative(root: Path, path: Path) -> str:
    """A path as an ini file holds it: from the file's own folder, if it is under that."""
    path = (root / path).resolve()
    if not str(path).isprintable():
        raise StorageError(f"{str(path)!r} cannot be written in {locating.INI}. Rename it.")
    if path.is_relative_to(root):
        return "%(here)s/" + path.relative_to(root).as_posix().replace("%", "%%")
    return path.as_posix().replace("%", "%%")
