"""Syncs laptop.db to phone.db in a process of its own, hub included, and prints what it saw."""

import json
import sys
from pathlib import Path

from refobjects import Replica
from tests.helpers import query
from tests.memory import peak_megabytes
from tests.music import Base
from tests.sync.routes import route


def main(kind, directory):
    steps, seen = [], set()

    def watch(step):
        steps.append(step.bytes_received)
        seen.update(query(phone, "SELECT (SELECT count(*) FROM artist), count(*) FROM cover"))

    with (
        route(kind, directory) as address,
        Replica.open(directory / "laptop.db", Base) as laptop,
        Replica.open(directory / "phone.db", Base) as phone,
    ):
        before = peak_megabytes()
        laptop.sync(address)
        phone.sync(address, watch)
    largest = max(after - before for before, after in zip([0, *steps], steps, strict=False))
    print(json.dumps({"seen": sorted(seen), "step": largest, "growth": peak_megabytes() - before}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
