"""What every transport must do with huge transactions, at the real size of a step."""

import random
import shutil
from hashlib import sha256

import pytest
from sqlalchemy import insert

from refobjects import Replica
from refobjects.protocol import limits
from tests.helpers import add, query
from tests.memory import child
from tests.music import Album, Artist, Base, Cover

BLOB_MEGABYTES = 50


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A group whose laptop has not synced yet. Where there is no hub, that member lies idle."""
    directory = tmp_path_factory.mktemp("group")
    png = random.Random(17).randbytes(BLOB_MEGABYTES * 1_000_000)
    with Replica.create(directory / "laptop.db", Base) as laptop:
        for name in ("hub", "phone"):
            laptop.clone(directory / f"{name}.db").close()
        laptop.sync(directory / "hub.db")
        with laptop.begin() as session:
            session.execute(insert(Artist), [{"name": f"No. {n}"} for n in range(80_000)])
        add(laptop, Album(title="Blue", artist=Artist(name="Joni"), cover=Cover(png=png)))
    yield directory, sha256(png).digest()
    shutil.rmtree(directory)


@pytest.mark.large
def test_f17_80000_objects_and_a_50_mb_blob_sync_in_pieces_and_appear_at_once(
    kind, written, tmp_path
):
    directory = shutil.copytree(written[0], tmp_path / "group")
    saw = child("tests.sync.carrying", kind, directory)
    assert saw["seen"][-1] == [80_001, 1]
    assert all(seen in ([0, 0], [80_000, 0]) for seen in saw["seen"][:-1])
    assert saw["step"] < limits.ROUND + limits.MiB
    # A row is held whole, a few times over, and a hub's threads count here too.
    assert saw["growth"] < 10 * BLOB_MEGABYTES
    with Replica.open(directory / "phone.db") as phone:
        [(png,)] = query(phone, "SELECT png FROM cover")
    assert sha256(png).digest() == written[1]
    shutil.rmtree(directory)
