"""Installed outside the checkout, the package runs the README's examples."""

import shutil
import sys
from pathlib import Path

import pytest

from tests.docs import pages
from tests.releases.installing import ROOT, install, run, site_packages

SOURCES = ["refobjects", "pyproject.toml", "README.md", "LICENSE", ".gitignore"]


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    return folder


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return str(next(source.glob("dist/*.whl")))


def git_url(source):
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.com",
        "commit",
        "-m.",
        cwd=source,
    )
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_readme_runs_on_an_installed_package(package, source, tmp_path):
    python = install(package(source), tmp_path)
    own = site_packages(python)
    shutil.rmtree(source)

    work = tmp_path / "work"
    work.mkdir()
    installed = Path(
        run(python, "-c", "import refobjects as r; print(r.__file__)", cwd=work).strip()
    )
    assert installed.is_relative_to(own)
    assert installed.with_name("py.typed").exists()
    assert "sync" in run(python.with_name("refobjects"), "--help", cwd=work)
    run(python, pages.__file__, ROOT / "README.md", cwd=work)
    assert list(work.glob("*.db"))
