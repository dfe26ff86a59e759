"""A release of the library, with the Python that imports it."""

import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE_1 = "fa5f64e"


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(package, folder):
    """Returns the Python of a new environment, which holds the package.

    It borrows the dependencies, but not the checkout, from the environment of the tests.
    """
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    python = folder / "env" / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    (site_packages(python) / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    options = ["--no-index", "--no-build-isolation", "--ignore-installed", "--no-deps"]
    run(
        python,
        "-W",
        "ignore::DeprecationWarning",
        "-m",
        "pip",
        "install",
        *options,
        package,
        cwd=folder,
    )
    return python


def site_packages(python):
    code = "import sysconfig; print(sysconfig.get_path('purelib'))"
    return Path(run(python, "-c", code, cwd=python.parent).strip())


@dataclass(frozen=True)
class Release:
    python: Path
    source: Path

    def command(self, module, *arguments):
        """With -P, the current folder cannot put another release first."""
        return [self.python, "-P", "-m", module, *map(str, arguments)]

    def run(self, module, *arguments, cwd):
        return run(*self.command(module, *arguments), cwd=cwd)


CURRENT = Release(Path(sys.executable), ROOT)


def from_history(commit, folder):
    archive, source = folder / "source.tar", folder / "source"
    exported = subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=False)
    assert exported.returncode == 0, (
        f"These tests need commit {commit}. Run them in a clone with its whole history: "
        "`git fetch --unshallow` completes a shallow one."
    )
    source.mkdir()
    run("tar", "-xf", archive, cwd=source)
    return Release(install(source, folder), source)
