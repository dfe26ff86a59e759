import sqlite3
from contextlib import closing
from datetime import datetime
from decimal import Decimal

from tests.helpers import add, assert_agree, remove, settle


def as_stored(value):
    if isinstance(value, Decimal):
        return float(value)
    return str(value) if isinstance(value, datetime) else value


def test_chinook_is_adopted_whole(adopt, chinook_path, tmp_path):
    before = chinook_path.read_bytes()
    made = adopt(chinook_path)
    assert chinook_path.read_bytes() == before
    assert made.report["objects"] == 15_607 - 8_715
    assert made.report["references"] == 33_244 - 8_715  # An element is one reference, not two.

    tables = [table for table in made.report["tables"] if table["fields"]]
    objects = {table["table"]: made.all(table["becomes"]) for table in tables}
    old_key = {
        one: getattr(one, table["fields"][f"{table['table']}Id"][0])
        for table in tables
        for one in objects[table["table"]]
    }
    with closing(sqlite3.connect(f"{chinook_path.as_uri()}?mode=ro", uri=True)) as db:
        for table in tables:
            rows = db.execute(f"SELECT * FROM {table['table']} ORDER BY rowid")
            names = [table["fields"][column[0]][0] for column in rows.description]
            read = ([getattr(one, name) for name in names] for one in objects[table["table"]])
            assert [tuple(as_stored(old_key.get(v, v)) for v in r) for r in read] == rows.fetchall()
        pairs = [(old_key[p], old_key[t]) for p in objects["Playlist"] for t in p.tracks]
        assert sorted(pairs) == sorted(db.execute("SELECT PlaylistId, TrackId FROM PlaylistTrack"))
    assert len(tables) == 10 and len(pairs) == 8_715
    assert objects["Invoice"][0].total == Decimal("1.98")

    deletable = [artist.id for artist in objects["Artist"] if artist.may_delete()]
    assert (len(objects["Artist"]), len(deletable)) == (275, 71)

    with made.replica.clone(tmp_path / "phone.db") as phone:
        deletion = remove(phone, made.models.Artist, deletable[0])
        add(made.replica, made.models.Album(title="New", artist_id=deletable[1]))
        settle(made.replica, phone)
        assert deletion.status == "done"
        assert_agree(made.replica, phone)
