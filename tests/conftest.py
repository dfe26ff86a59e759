import gc
import os
from pathlib import Path

import pytest

from refobjects import Replica
from tests import music
from tests.files import copy_file

pytest.register_assert_rewrite("tests.helpers")
os.environ["PYTHONWARNINGS"] = "error::DeprecationWarning"  # For the processes that tests start.


@pytest.fixture
def group(tmp_path):
    """Makes a group of replicas with the given names, each of which knows all the others."""
    opened = []

    def make(*names, base=music.Base):
        first = Replica.create(tmp_path / f"{names[0]}.db", base, name=names[0])
        replicas = [first, *(first.clone(tmp_path / f"{n}.db", name=n) for n in names[1:])]
        opened.extend(replicas)
        for other in replicas[1:] * 2:
            first.sync(other)
        return replicas

    yield make
    for replica in opened:
        replica.close()


def _sample_path(name):
    variable = f"REFOBJECTS_{name.upper()}"
    if not (path := os.environ.get(variable)):
        pytest.skip(f"set {variable} to the path of the {name} SQLite file")
    return Path(path)


@pytest.fixture
def chinook_path():
    return _sample_path("Chinook")


@pytest.fixture
def sakila_path():
    return _sample_path("Sakila")


@pytest.fixture
def reopen():
    """Opens a file, and closes it when the test ends."""
    opened = []

    def open_it(path):
        opened.append(Replica.open(path, music.Base))
        return opened[-1]

    yield open_it
    for replica in opened:
        replica.close()


@pytest.fixture
def saved(tmp_path):
    """Backs a replica up, and returns the backup's path."""

    def save(replica, name=None):
        path = tmp_path / (name or f"{replica.name}.backup")
        replica.backup(path)
        return path

    return save


@pytest.fixture
def restore(reopen):
    """Closes a replica, puts a backup in its place, and opens that."""

    def put_back(replica, backup):
        replica.close()
        copy_file(backup, replica.path)
        return reopen(replica.path)

    return put_back


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """What needs a browser, or an installation of release 1, takes many processes."""
    for item in items:
        if {"browser", "release_1"} & set(item.fixturenames):
            item.add_marker(pytest.mark.large)


def pytest_collection_finish():
    """Walking all that has been imported, again and again, took a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("REFOBJECTS_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"REFOBJECTS_NO_SKIPS allows no skip: {report.longrepr}"
    return report
