"""The `refobjects` script, and `python -m refobjects`."""

import gc

from refobjects.cli import main


def run() -> None:
    gc.freeze()  # Or a short command spends a quarter of its time collecting modules at exit.
    main(prog_name="refobjects")


if __name__ == "__main__":
    run()
