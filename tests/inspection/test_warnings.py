"""`status` warns of whatever quietly grows the file or stops data arriving, while it does."""

import random
import time

import pytest

from refobjects.protocol import limits
from refobjects.sync import exchange
from tests.helpers import add, settle, sync_until_told
from tests.migrations.conftest import project
from tests.music import Album, Artist, Cover

__all__ = ["project"]


def after(days, replica):
    """Sets a replica's clock ahead, and returns its warnings."""
    replica._database.context.now = lambda: time.time() + days * 24 * 3600
    return replica.status().warnings


def test_f51_a_silent_member_that_holds_back_only_the_log_is_named(group):
    laptop, tablet, _ = group("laptop", "tablet", "lost")
    for name in ("Joni", "Nina"):
        add(laptop, Artist(name=name))
    laptop.sync(tablet)
    assert after(29, laptop) == []
    for replica in (laptop, tablet):
        [warning] = after(31, replica)
        assert warning.startswith("'lost' has not been heard from since 2")
        assert "keeps 2 entries" in warning and "evict it" in warning
    laptop.evict("lost")
    assert laptop.status().warnings == []


def test_f51_so_is_one_that_was_never_heard_from(group, tmp_path):
    [laptop] = group("laptop")
    laptop.clone(tmp_path / "drawer.db").close()
    add(laptop, Artist(name="Joni"))
    [warning] = after(31, laptop)
    assert "'drawer' has not been heard from since 2" in warning


def test_a_group_that_was_merely_idle_is_not_warned(group):
    laptop, _ = group("laptop", "phone")
    assert after(365, laptop) == []
    add(laptop, Artist(name="Joni"))
    assert after(366, laptop) == []


def test_a_member_that_is_blocked_on_an_old_revision_is_named(project):
    v1 = project.release("class Item(Base):\n    price: Mapped[int]")
    new, old = project.group(v1, "new", "old")
    add(new, v1.Item(price=1))
    settle(new, old)
    project.revise('op.execute("UPDATE item SET price = price * 100")')
    new = project.upgrade(new, v1)
    add(new, v1.Item(price=250))
    sync_until_told(old, new, "r2")
    assert new.status().warnings == []
    [warning] = after(2, new)
    assert warning.startswith("'old' can take no more changes until it upgrades to revision r2")
    [warning] = after(2, old)
    assert "upgrade to revision r2" in warning
    old = project.upgrade(old, v1)
    settle(new, old)
    assert after(2, new) == []


@pytest.mark.parametrize("missing", ["past", "piece", "everything", "admission"])
def test_changes_that_were_begun_or_reported_and_never_came(group, tmp_path, reopen, missing):
    laptop, phone, tablet = group("laptop", "phone", "tablet")
    cover = Cover(png=random.Random(1).randbytes(limits.PIECE))
    add(laptop, Album(title="Blue", artist=Artist(name="Joni"), cover=cover))
    if missing == "piece":
        phone.apply(exchange.changes(laptop._database, phone.summary(), 1))
    elif missing == "everything":
        phone.apply(laptop.summary())
    else:
        if missing == "admission":
            laptop.clone(tmp_path / "newcomer.db").close()
            tablet = reopen(tmp_path / "newcomer.db")
        laptop.sync(tablet)
        add(tablet, Artist(name="Nina"))
        phone.apply(tablet.changes(laptop.summary()))
    assert phone.status().held_entries == (missing != "everything")
    assert phone.status().warnings == []
    [warning] = after(2, phone)
    assert "have not all arrived" in warning
    source = {"past": "'tablet'", "admission": "the other members"}.get(missing, "'laptop'")
    assert f"directly with {source}" in warning
    phone.sync(laptop)
    assert phone.status().warnings == []


def test_an_evicted_members_entry_that_nobody_vouches_for(group):
    laptop, phone, lost = group("laptop", "phone", "lost")
    add(laptop, Artist(name="Joni"))
    add(lost, Artist(name="Nina"))
    laptop.sync(lost)
    add(lost, Artist(name="Kate"))
    phone.apply(lost.changes(laptop.summary()))
    phone.evict("lost")
    assert phone.status().held_entries == 1
    assert any("have not all arrived" in warning for warning in after(2, phone))
    settle(laptop, phone)
    assert phone.status().warnings == []
