"""Later versions of `app`, whose models use what release 1 lacks. They run in this process."""

import sys
from contextlib import contextmanager
from functools import cache
from types import ModuleType

from tests.releases.device import APP

COMPATIBLE = (
    ("class Artist(Base):", "class Artist(Base, merge_duplicates=True):"),
    ("class Album(Base):", "class Album(Base, delete_wins=False):"),
    ('ref(on_delete="cascade")', 'ref(on_delete="cascade", ordered=True)'),
    (
        "    cover: Ref[Cover | None]\n",
        '    cover: Ref[Cover | None]\n    tracks: Backrefs["Track"] = backrefs("album")\n',
    ),
)
"""Release 1 can apply all that these write."""
NEWER = (
    ("class Artist(Base):", "class Artist(Base, trash=timedelta(days=30)):"),
    ("from datetime import datetime", "from datetime import datetime, timedelta"),
    (
        "class Track(Base):",
        'class Track(Base):\n    plays: Mapped[int] = refobjects.merged("sum", default=0)',
    ),
)
"""These need format 2."""


@cache
def module(changes):
    source = APP.read_text()
    for old, new in changes:
        assert source.count(old) == 1
        source = source.replace(old, new)
    made = ModuleType(f"app_{abs(hash(changes))}")
    sys.modules[made.__name__] = made
    exec(compile(source, APP, "exec"), made.__dict__)
    return made


@contextmanager
def running(changes=()):
    app = module(changes).App()
    try:
        yield app
    finally:
        if hasattr(app, "replica"):
            app.replica.close()


def assert_same(*devices):
    """As `assert_in_step`, in the columns that release 1's models have."""
    seen = []
    for device in devices:
        assert device.call("check") == []
        seen.append(shown := device.shown())
        for track in shown["Track"].values():
            track.pop("plays", None), track.pop("album_position", None)
    assert seen == [seen[0]] * len(seen)
