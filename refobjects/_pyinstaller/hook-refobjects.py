"""What a frozen application needs of the library, though no import statement leads to it."""

from PyInstaller.utils import hooks  # type: ignore[import-untyped]

datas = hooks.collect_data_files("refobjects")

hiddenimports = [
    # An address names its transport. One whose extra is missing says so when it is used.
    *hooks.collect_submodules("refobjects.sync"),
    # An application's env.py and its revisions are data to PyInstaller. These bring Alembic.
    *hooks.collect_submodules("refobjects.migrations"),
]
