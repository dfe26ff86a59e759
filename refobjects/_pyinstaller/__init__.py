"""What PyInstaller finds through the `pyinstaller40` entry point. Start with `hook-refobjects`."""

from pathlib import Path


def hook_dirs() -> list[str]:
    return [str(Path(__file__).parent)]
