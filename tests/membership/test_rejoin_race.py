"""A rejoin beside a sync of the same file."""

from contextlib import suppress

from refobjects import NotAMember
from tests.helpers import add, column
from tests.music import Artist


def test_late_news_of_the_eviction_does_not_dismiss_the_new_identity(group, monkeypatch):
    """The sync has read that news, and gets the write lock only after the rejoin."""
    a, b = group("a", "b")
    b.evict("a")
    news, write = b.summary(), a._database.write

    def after_a_rejoin():
        monkeypatch.undo()
        a.rejoin(b)
        return write()

    monkeypatch.setattr(a._database, "write", after_a_rejoin)
    with suppress(NotAMember):
        a.apply(news)
    add(a, Artist(name="Joni"))
    a.sync(b)
    assert column(b, Artist.name) == ["Joni"]
