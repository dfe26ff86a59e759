"""Runs the examples of one Markdown page, in order, in the current folder.

    python -m tests.docs.pages PAGE.md

Python blocks share a namespace, and one with `title="name.py"` is written to that file instead.
In console blocks each `$ ` command must succeed. One that ends in ` &` is a server: it is awaited
on its `--port`, and stopped when the page ends.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import time
import types
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

RUN = {"python", "console"}
_FENCE = re.compile(r"^( *)```([^\n]*)\n(.*?)^\1```$", re.M | re.S)
_PORT = re.compile(r"--port[ =](\d+)")
# These install the project or run its checks, this very test among them. test_install.py and
# the CI script run them.
_SETUP = re.compile(r"(make|pip install|git clone|python -m venv)\b")


@dataclass
class Block:
    language: str
    title: str | None
    text: str
    line: int


def blocks(markdown):
    for match in _FENCE.finditer(markdown):
        indent, info, text = match.groups()
        title = re.search(r'title="([^"]+)"', info)
        yield Block(
            info.split(" ")[0],
            title and title[1],
            re.sub(rf"^{indent}", "", text, flags=re.M),
            markdown.count("\n", 0, match.start()) + 1,
        )


def has_examples(page):
    return any(block.language in RUN for block in blocks(page.read_text("utf-8")))


def commands(text):
    joined = text.replace("\\\n", " ")
    found = [line[2:] for line in joined.splitlines() if line.startswith("$ ")]
    return [command for command in found if not _SETUP.match(command)]


def with_free_ports(markdown):
    """Pages name fixed ports, and several pages may run at once."""
    with ExitStack() as sockets:
        for port in set(_PORT.findall(markdown)):
            free = sockets.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            markdown = re.sub(rf"(--port[ =]|:|port=){port}\b", rf"\g<1>{free}", markdown)
    return markdown


class Shell:
    """Runs each command in a new bash, and carries the variables and the folder over."""

    def __init__(self, servers):
        self.servers = servers

    def run(self, command):
        print("$", command, flush=True)
        if command.endswith(" &"):
            self.serve(command[:-2])
            return
        state = Path(".shell-state").resolve()
        script = f"set -aeo pipefail\n{command}\nenv -0 > '{state}'"
        subprocess.run(["bash", "-c", script], check=True, stdin=subprocess.DEVNULL)
        variables = dict(pair.split("=", 1) for pair in state.read_text().split("\0") if pair)
        state.unlink()
        os.environ.update(variables)
        os.chdir(variables["PWD"])

    def serve(self, command):
        server = subprocess.Popen(["bash", "-c", command], start_new_session=True)
        self.servers.callback(stop, server)
        port = _PORT.search(command)
        while port:
            if server.poll() is not None:
                raise RuntimeError(f"The server ended at once: {command}")
            with suppress(OSError), socket.create_connection(("127.0.0.1", int(port[1]))):
                return
            time.sleep(0.05)


def stop(server):
    if server.poll() is not None:
        raise RuntimeError(f"The server ended early: {server.args[-1]}")
    os.killpg(server.pid, signal.SIGTERM)
    server.wait(60)


def run(page):
    module = sys.modules["example"] = types.ModuleType("example")
    module.__file__ = os.path.abspath("example.py")
    sys.path.insert(0, os.getcwd())
    sys.dont_write_bytecode = True
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with ExitStack() as servers:
        shell = Shell(servers)
        for block in blocks(with_free_ports(page.read_text("utf-8"))):
            if block.title:
                Path(block.title).parent.mkdir(parents=True, exist_ok=True)
                Path(block.title).write_text(block.text, "utf-8")
            elif block.language == "python":
                code = compile("\n" * block.line + block.text, str(page), "exec")
                exec(code, vars(module))
            elif block.language == "console":
                for command in commands(block.text):
                    shell.run(command)


if __name__ == "__main__":
    run(Path(sys.argv[1]))
