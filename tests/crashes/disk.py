"""A disk that keeps only what POSIX promises.

A file's bytes are safe once the file is synced, and a name once its folder is. After a power cut,
any of the rest may be there: sector by sector, name by name, and in no order.
"""

from itertools import pairwise

from tests.crashes.tracing import SYNCS

SECTOR = 512


class File:
    def __init__(self, content=b""):
        self.safe, self.size, self.changes = bytes(content), len(content), []

    def write(self, at, data):
        self.changes.append((at, data))
        self.size = max(self.size, at + len(data))

    def truncate(self, size):
        self.changes.append((size, None))
        self.size = size

    def sync(self):
        self.safe, self.changes = self.after(None), []

    def after(self, rng):
        """What a power cut leaves, or all of it if `rng` is None."""
        odds = rng.choice([0, 0, 0.5, 0.95, 1]) if rng else 1
        tears, changes = odds < 1 and rng.random() < 0.5, self.changes
        if rng and rng.random() < 0.3:
            changes = changes[: rng.randint(0, len(changes))]
        content = bytearray(self.safe)
        for at, data in changes:
            if data is None:
                if odds == 1 or rng.random() < odds:
                    content[at:] = bytes(max(0, at - len(content)))
                continue
            end = at + len(data)
            edges = [at, *(range(at - at % SECTOR + SECTOR, end, SECTOR) if tears else ()), end]
            for start, stop in pairwise(edges):
                if odds == 1 or rng.random() < odds:
                    content += bytes(max(0, start - len(content)))
                    content[start:stop] = data[start - at : stop - at]
        if rng and len(content) < self.size and rng.random() < 0.5:  # The size came first.
            content += rng.choice([bytes, rng.randbytes])(self.size - len(content))
        return bytes(content)


class Folder:
    def __init__(self):
        self.safe, self.names, self.changes = {}, {}, []

    def change(self, names):
        """One atomic step. None removes a name."""
        self.changes.append(names)
        self.names = {name: node for name, node in (self.names | names).items() if node}

    def sync(self):
        self.safe, self.changes = dict(self.names), []

    def after(self, rng):
        odds = rng.choice([0, 0.5, 1]) if rng else 1
        names = dict(self.safe)
        for change in self.changes:
            if odds == 1 or rng.random() < odds:
                names |= change
        return {name: node for name, node in names.items() if node}


class Disk:
    """Each folder at the top is a machine of its own."""

    def __init__(self, top, files):
        self.top, self.root = top, Folder()
        for path, content in sorted(files.items()):
            self._name(path, Folder() if content is None else File(content))
            self._find(path.parent).sync()

    def _find(self, path):
        node = self.root
        for part in path.relative_to(self.top).parts:
            node = node and node.names.get(part)
        return node

    def _name(self, path, node):
        self._find(path.parent).change({path.name: node})

    def apply(self, call):
        name, path = call.name, call.paths[0] if call.paths else None
        node = path and self._find(path)
        if name.startswith("open") and not node and "O_CREAT" in call.flags:
            self._name(path, File())
        elif name.startswith("mkdir"):
            self._name(path, Folder())
        elif not node:  # An event, or a file that has no name any more.
            return
        elif name == "ftruncate" or (name.startswith("open") and "O_TRUNC" in call.flags):
            node.truncate(call.number if name == "ftruncate" else 0)
        elif "write" in name:
            node.write(call.number if name == "pwrite64" else node.size, call.data)
        elif name in SYNCS:
            node.sync()
        elif name.startswith("link"):
            self._name(call.paths[1], node)
        elif name.startswith("rename"):
            assert call.paths[1].parent == path.parent
            self._find(path.parent).change({path.name: None, call.paths[1].name: node})
        elif name.startswith(("unlink", "rmdir")):
            self._name(path, None)

    def after(self, rng=None, machines=()):
        """The files, once these machines have lost power. The others keep all that was written."""
        files = {}

        def walk(path, node, rng):
            files[path] = node.after(rng) if isinstance(node, File) else None
            for name, child in sorted(node.after(rng).items()) if files[path] is None else ():
                walk(path / name, child, rng)

        for name, machine in sorted(self.root.names.items()):
            walk(self.top / name, machine, rng if name in machines else None)
        return files
