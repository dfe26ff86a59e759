"""Frozen by PyInstaller, with no option for the library's sake, an application runs anywhere."""

import shutil
import sys
from contextlib import closing

import pytest

from tests.docs import pages
from tests.helpers import query
from tests.migrations.project import MUSIC, Project
from tests.releases.installing import ROOT, install, run
from tests.sync.http.network import served
from tests.sync.servers import NatsServer

SECOND_RELEASE = """
import sys
from refobjects import Replica
from {models} import Album, Artist, Base

folder, hub, token, *relays = sys._MEIPASS, *sys.argv[1:]
with Replica.open("old.db") as old:
    old.upgrade(f"{{folder}}/alembic", "r2")
with Replica.join(hub, "new.db", Base, token=token) as new:
    with new.begin() as session:
        session.add(Album(title="Blue", year=1971, artist=Artist(name="Joni")))
    for address in (hub, *relays):
        assert new.sync(address).sent
"""


@pytest.mark.large
@pytest.mark.timeout(900)
def test_a_frozen_app_runs_the_readme_migrates_and_syncs(tmp_path, monkeypatch):
    """A build is slow, so one holds both scripts. They run in turn."""
    monkeypatch.setenv("PYINSTALLER_CONFIG_DIR", str(tmp_path / "cache"))
    source, work, shared = folders = [tmp_path / name for name in ("source", "work", "shared")]
    for folder in folders:
        folder.mkdir()
    readme = pages.blocks((ROOT / "README.md").read_text("utf-8"))
    example = "".join(block.text for block in readme if block.language == "python")
    (source / "example.py").write_text(example, "utf-8")

    with closing(Project(source)) as project, NatsServer(tmp_path / "nats") as nats:
        old, hub = project.group(project.release(MUSIC), "old", "hub")
        models = project.release(MUSIC + "    year: Mapped[int | None]\n")
        hub = project.upgrade(hub, models)
        old.backup(work / "old.db")
        (source / "second.py").write_text(SECOND_RELEASE.format(models=models.__name__))

        data = ["--add-data", "alembic:alembic"]
        build = ["-m", "PyInstaller", "--distpath", tmp_path, *data, "example.py", "second.py"]
        run(install(ROOT, tmp_path), "-W", "ignore::DeprecationWarning", *build, cwd=source)
        for unneeded in (tmp_path / "env", source / "alembic"):
            shutil.rmtree(unneeded)

        program = tmp_path / "example" / ("example.exe" if sys.platform == "win32" else "example")
        with served(hub) as url:
            run(program, url, hub.invite(), f"folder://{shared}", f"nats://{nats.host}", cwd=work)
        assert query(hub, "SELECT title, year FROM album") == [("Blue", 1971)]
        assert (work / "phone.db").exists()
