"""Recording a process's calls to the file system with strace, and making one of them fail."""

import json
import re
import subprocess
from collections import Counter
from pathlib import Path
from typing import NamedTuple

SYNCS = ("fsync", "fdatasync")
_CALLS = (
    *SYNCS,
    *("openat", "write", "pwrite64", "ftruncate", "renameat", "renameat2", "linkat", "unlinkat"),
    *("writev", "mkdirat", "?open", "?rename", "?link", "?unlink", "?mkdir", "?rmdir"),
)
_LINE = re.compile(r"(\d+) +(\w+)\((.*)\) += (-?\d+|\?)")
_TEXT = re.compile(r'"([^"]*)"|(?<=\d)<([^>]*)>')


class Call(NamedTuple):
    """`told` is the name of one by which the victim reported an event, which is then its `data`."""

    name: str
    paths: list
    data: bytes | list
    number: int
    """An offset, or a new size."""
    flags: str
    turn: int
    """Its place among its thread's calls of that name, as strace counts for an injection."""


def attach(pid, record, inject=None):
    """Returns once strace is watching. It ends with the process."""
    command = ["strace", "-f", "-y", "-xx", "-s99999999", "-e", "status=!unfinished"]
    command += ["-e", f"trace={','.join(_CALLS)},pread64", "-e", "raw=pread64"]
    command += ["-e", f"inject={inject}"] if inject else []
    strace = subprocess.Popen([*command, "-o", record, "-p", str(pid)], stderr=subprocess.PIPE)
    said = strace.stderr.readline()
    assert b"attached" in said, said
    return strace


def calls(record, folder):
    """Those that succeeded, in the order in which they ended."""
    turns = Counter()
    for line in record:
        if not (match := _LINE.match(line)):
            continue
        thread, name, arguments, result = match.groups()
        turns[thread, name] += 1
        if not result.isdigit() or name == "pread64":
            continue
        texts = [bytes.fromhex("".join(x).replace("\\x", "")) for x in _TEXT.findall(arguments)]
        data = texts.pop()[: int(result)] if "write" in name else b""
        last = arguments.rpartition(", ")[2]
        number, turn = int(last) if last.isdigit() else 0, turns[thread, name]
        if texts[0].startswith(b"pipe:") and data.startswith(b"["):
            yield Call("told", [], json.loads(data), 0, "", turn)
            continue
        paths = [Path(text.decode()) for text in texts]
        if all(path.is_relative_to(folder) for path in paths):
            yield Call(name, paths, data, number, "" if data else arguments, turn)
