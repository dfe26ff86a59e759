"""What every transport must do with large transactions."""

import random
import shutil
from hashlib import sha256

import pytest
from sqlalchemy import insert

from refobjects import Replica
from refobjects.protocol import limits
from tests.helpers import add, query
from tests.music import Album, Artist, Base, Cover
from tests.transports.memory import child

MB = 1_000_000


def carry(kind, source, directory, *options):
    """Returns what the child saw, and the phone."""
    shutil.copytree(source, directory)
    saw = child("tests.transports.carrying", kind, directory, *options)
    return saw, Replica.open(directory / "phone.db")


def prepared(factory, write):
    """A group whose laptop has written something. Where there is no hub, that member lies idle."""
    directory = factory.mktemp("group")
    with Replica.create(directory / "laptop.db", Base) as laptop:
        for name in ("hub", "phone"):
            laptop.clone(directory / f"{name}.db").close()
        laptop.sync(directory / "hub.db")
        write(laptop)
    yield directory
    shutil.rmtree(directory)


@pytest.fixture
def scratch(tmp_path):
    yield tmp_path / "group"
    shutil.rmtree(tmp_path / "group")


@pytest.fixture(scope="module")
def huge(tmp_path_factory):
    def write(laptop):
        with laptop.begin() as session:
            session.execute(insert(Artist), [{"name": f"No. {n}"} for n in range(80_000)])
        cover = Cover(png=random.Random(17).randbytes(50 * MB))
        add(laptop, Album(title="Blue", artist=Artist(name="Joni"), cover=cover))

    yield from prepared(tmp_path_factory, write)


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    def write(laptop):
        noise = random.Random(1)
        with laptop.begin() as session:
            session.add_all(Cover(png=noise.randbytes(MB)) for _ in range(72))

    yield from prepared(tmp_path_factory, write)


def test_f17_80000_objects_and_a_50_mb_blob_sync_in_pieces_and_appear_at_once(kind, huge, scratch):
    saw, phone = carry(kind, huge, scratch)
    with phone:
        assert saw["seen"][-1] == [80_001, 1]
        assert all(seen in ([0, 0], [80_000, 0]) for seen in saw["seen"][:-1])
        assert saw["step"] < limits.ROUND + limits.MiB
        assert saw["growth"] < 8 * 50  # A row is held whole, a few times over, at each hop.
        [(png,)] = query(phone, "SELECT png FROM cover")
        assert sha256(png).digest() == sha256(random.Random(17).randbytes(50 * MB)).digest()


def test_memory_follows_the_size_of_a_step_and_not_of_a_transaction(kind, long, scratch):
    saw, phone = carry(kind, long, scratch, "trace")
    with phone:
        assert query(phone, "SELECT sum(length(png)) FROM cover") == [(72 * MB,)]
        assert saw["traced"] < 7 * limits.ROUND < 72 * MB
