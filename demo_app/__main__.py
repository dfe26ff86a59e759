"""Serves the board: three devices and their hub, or with --hub one device alone."""

import argparse
import errno
import re
import signal
import sys
import time
from contextlib import suppress
from getpass import getpass
from pathlib import Path

from demo_app import serving
from refobjects import RefObjectsError


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m demo_app", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=Path(".demo"), help="the folder of the databases (.demo)")
    add("--port", type=port, default=8000, help="the page's port (8000)")
    add("--hub-port", type=port, default=8001, help="the port of the app's own hub (8001)")
    add("--hub", metavar="URL", help="run one device alone, against this hub")
    add("--name", type=name, help="that device's name")
    add("--token", help="its invitation, needed once; asked for if left out")
    options = parser.parse_args()
    if bool(options.hub) != bool(options.name) or (options.token and not options.hub):
        parser.error("a device that runs alone needs both --hub and --name")
    return options


def port(text: str) -> int:
    if not 0 <= int(text) <= 65535:
        raise argparse.ArgumentTypeError("use 1 to 65535, or 0 for a free port")
    return int(text)


def name(text: str) -> str:
    if not re.fullmatch(r"[\w-]+", text):
        raise argparse.ArgumentTypeError("use only letters, digits, - and _")
    return text


def run(options: argparse.Namespace) -> None:
    def invitation() -> str:
        if not options.token and not sys.stdin.isatty():
            sys.exit("The first run needs --token. Get one on the hub with `refobjects invite`.")
        return options.token or getpass("Invitation (from `refobjects invite` on the hub): ")

    options.data.mkdir(parents=True, exist_ok=True)
    if options.hub:
        path = options.data / f"{options.name}.db"
        running = serving.alone(path, options.port, options.hub, invitation)
    else:
        running = serving.together(options.data, options.port, options.hub_port)
    with running as (page, hub):
        print(f"The board is at {page}")
        print(f"Its hub is at {hub} and its data in {options.data}. Ctrl-C stops it.", flush=True)
        while True:
            time.sleep(60)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            run(arguments())
    except (RefObjectsError, OSError) as error:
        taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        sys.exit(f"{error}. Choose another with --port or --hub-port." if taken else str(error))


if __name__ == "__main__":
    main()
