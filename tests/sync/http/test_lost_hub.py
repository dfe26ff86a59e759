"""The manual's recipe for a hub whose disk is gone, with the devices in every state."""

import pytest

from refobjects import Replica, Unauthorized
from tests.helpers import add, assert_agree, column, edit, remove
from tests.music import Artist
from tests.sync.http.network import active, served
from tests.sync.routes import take_turns


@pytest.mark.parametrize("with_backup", [False, True])
def test_no_devices_work_is_lost_with_its_hub(hub, link, join, stack, tmp_path, with_backup):
    url = link.address
    laptop, phone, away = (join(name, address=url) for name in ("laptop", "phone", "away"))
    doomed = add(laptop, Artist(name="doomed"))
    take_turns(url, laptop, phone, away)
    known = join("known to the phone", address=url)
    draft = add(phone, Artist(name="first draft"))
    deletion = remove(phone, Artist, doomed)
    phone.sync(url)
    edit(phone, Artist, draft, name="second draft")
    stranger = join("stranger", address=url)
    devices = [laptop, phone, known, stranger, away]
    for device in devices:
        add(device, Artist(name=f"by {device.name}"))
    stranger.sync(url)
    add(hub, Artist(name="only on the hub"))
    hub.backup(tmp_path / "backup.db")
    link.target = None
    link.cut()

    laptop.clone(tmp_path / "made.db", name="hub-2").close()
    new = stack.enter_context(Replica.open((tmp_path / "made.db").rename(tmp_path / "hub-2.db")))
    link.target = stack.enter_context(served(new))
    for device in (known, stranger):
        with pytest.raises(Unauthorized, match="replaced"):
            device.sync(url)
    take_turns(url, phone, known, laptop, rounds=2)
    stranger.rejoin(url, token=new.invite(), replace=True)
    new.evict("hub")
    if with_backup:  # The manual's own example has the backup leave. Here it takes over.
        backup = stack.enter_context(Replica.open(tmp_path / "backup.db"))
        backup.rejoin(new.path, name="salvage")
        new.leave(backup)
        new, link.target = backup, stack.enter_context(served(backup))
    take_turns(url, *devices)

    names = [f"by {device.name}" for device in devices] + ["second draft"]
    names += ["only on the hub"] * with_backup
    assert column(away, Artist.name) == sorted(names)
    assert sorted(active(new)) == sorted([new.name, *(device.name for device in devices)])
    assert deletion.status == "done"
    assert new.status().log_entries == 0
    assert_agree(new, *devices)
