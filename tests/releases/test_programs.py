"""What was written against release 1, or by it, runs on the current code."""

import os
import sys
from pathlib import Path

import pytest

from tests.docs import pages
from tests.releases.installing import CURRENT, run

TOPICS = """
    adopting cli conflicts deleting demo membership migrations models paper protocol relays
    security sync tutorial
"""
PAGES = ["README", *(f"docs/{topic}" for topic in TOPICS.split())]
MODELS = """
from sqlalchemy.orm import Mapped
from refobjects import Model, Ref

class Base(Model):
    pass

class Artist(Base):
    name: Mapped[str]

class Album(Base):
    title: Mapped[str]
    artist: Ref[Artist]
"""
USE = """
import sys
from sqlalchemy import select
from models import Album, Artist, Base
from refobjects import Replica

with Replica.open(sys.argv[1], Base) as replica:
    with replica.begin() as session:
        session.add(Album(title=sys.argv[2], artist=Artist(name="Joni")))
    for peer in sys.argv[3:]:
        replica.sync(peer)
    assert replica.check() == []
    with replica.session() as session:
        print(sorted((a.title, getattr(a, "slug", None)) for a in session.scalars(select(Album))))
"""


def test_every_page_with_examples_is_listed(release_1):
    found = [release_1.source / "README.md", *release_1.source.glob("docs/*.md")]
    assert {
        page.relative_to(release_1.source).with_suffix("").as_posix()
        for page in found
        if pages.has_examples(page)
    } == set(PAGES)


@pytest.mark.parametrize("page", PAGES)
def test_its_documented_examples_run(page, release_1, tmp_path, monkeypatch):
    """The demo app, which one page runs, is release 1's as well."""
    (program := tmp_path / "program").mkdir()
    for name in ("demo_app", "alembic", "alembic.ini"):
        run("cp", "-r", release_1.source / name, program, cwd=tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(program), prepend=os.pathsep)
    (work := tmp_path / "work").mkdir()
    run(sys.executable, pages.__file__, release_1.source / f"{page}.md", cwd=work)


def test_every_name_argument_command_and_flag_is_still_there(release_1, tmp_path):
    script = Path(__file__).with_name("surface.py")
    was, now = (
        set(run(release.python, "-P", script, cwd=tmp_path).splitlines())
        for release in (release_1, CURRENT)
    )
    assert {"Replica.sync takes peer at position 1", "refobjects serve --port"} <= was
    assert was - now == set()


def test_its_alembic_environment_and_its_migrated_files_go_on(release_1, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    (tmp_path / "use.py").write_text(USE)
    (models := tmp_path / "models.py").write_text(MODELS)

    def use(release, *arguments):
        return run(release.python, "use.py", *arguments, cwd=tmp_path).strip()

    release_1.run("refobjects", "init", "laptop.db", "--models", "models.py", cwd=tmp_path)
    release_1.run("alembic", "upgrade", "head", cwd=tmp_path)
    release_1.run("refobjects", "clone", "laptop.db", "phone.db", cwd=tmp_path)
    use(release_1, "laptop.db", "Blue")
    use(release_1, "phone.db", "Hejira")

    models.write_text(f"{MODELS}    slug: Mapped[str | None]\n")
    release_1.run("alembic", "revision", "--autogenerate", "--rev-id", "slugs", cwd=tmp_path)
    (revision,) = tmp_path.glob("alembic/versions/slugs*.py")
    with revision.open("a") as file:
        file.write('    op.execute("UPDATE album SET slug = lower(title)")\n')
    release_1.run("alembic", "upgrade", "head", cwd=tmp_path)

    CURRENT.run("alembic", "check", cwd=tmp_path)
    CURRENT.run("alembic", "-x", "db=phone.db", "upgrade", "head", cwd=tmp_path)
    assert use(CURRENT, "phone.db", "Court", "laptop.db") == str(
        [("Blue", "blue"), ("Court", None), ("Hejira", "hejira")]
    )

    models.write_text(f"{models.read_text()}    year: Mapped[int | None]\n")
    CURRENT.run("alembic", "revision", "--autogenerate", cwd=tmp_path)
    CURRENT.run("alembic", "upgrade", "head", cwd=tmp_path)
    assert use(CURRENT, "laptop.db", "Mingus") == str(
        [("Blue", "blue"), ("Court", None), ("Hejira", "hejira"), ("Mingus", None)]
    )
