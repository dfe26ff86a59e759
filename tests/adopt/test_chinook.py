import re
import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from itertools import chain

from tests.cli.running import data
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


def test_f55_chinook_without_its_foreign_keys_gets_them_back(chinook_path, tmp_path):
    source = shutil.copyfile(chinook_path, tmp_path / "bare.db")
    listing = (
        'SELECT name, "from", "table" FROM sqlite_master, pragma_foreign_key_list(name) '
        "WHERE type = 'table'"
    )
    with closing(sqlite3.connect(source)) as db, db:
        declared = set(db.execute(listing))
        for (index,) in db.execute(
            "SELECT name FROM sqlite_master WHERE name GLOB 'IFK*'"
        ).fetchall():
            db.execute(f"DROP INDEX {index}")
        db.create_function("bare", 1, lambda sql: re.sub(r"(?s),\s*FOREIGN KEY.*", ")", sql))
        db.execute("PRAGMA writable_schema = ON")
        db.execute("UPDATE sqlite_master SET sql = bare(sql) WHERE type = 'table'")

    def found(*options):
        paths = [source, tmp_path / "app.db", "--models", tmp_path / "models.py"]
        report = data("adopt", *paths, "--infer-refs", *options)
        by_status = defaultdict(set)
        for one in report["undeclared"]:
            by_status[one["status"]].add((one["table"], one["column"], one["targets"][0]))
        return report, by_status

    unnamed = {("Customer", "SupportRepId", "Employee"), ("Employee", "ReportsTo", "Employee")}
    report, statuses = found("--dry-run")
    assert statuses == {"inferred": declared - unnamed, "doubtful": unnamed}
    assert len(statuses["inferred"]) == 9

    advice = re.findall(
        r"pass (--ref) (\S+)\.$", "\n".join(one["message"] for one in report["undeclared"]), re.M
    )
    report, statuses = found("--dry-run", *chain(*advice))
    assert statuses == {"inferred": declared - unnamed, "given": unnamed}
    whole = data(
        "adopt", chinook_path, tmp_path / "a.db", "--models", tmp_path / "a.py", "--dry-run"
    )
    assert (report["tables"], report["references"]) == (whole["tables"], whole["references"])
    assert whole["undeclared"] == []
