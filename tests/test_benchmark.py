"""The benchmark runs, and notices a wrong result. Its timings are not judged here."""

import sqlite3
from contextlib import closing

import pytest

from benchmarks import data, measuring, members, merging, models, peers
from refobjects.protocol.ids import new_id


def test_the_generated_data_has_chinooks_shape(chinook_path):
    for rows in (data.read(chinook_path), data.generate()):
        targets = [at for table in rows.values() for _, refs in table for at in refs.values()]
        assert sum(map(len, rows.values())) == 15_607
        assert sum(at is not None for at in targets) == 33_244


@pytest.mark.large
def test_the_targets_that_are_not_timings_hold():
    lines = peers.run(data.generate(), data.make_ids(new_id), repeats=1) + members.run([5])
    untimed = [line for line in lines if line.target and not line.ours.endswith("s")]
    assert len(untimed) == 7
    assert [line for line in untimed if not line.met] == []


@pytest.mark.large
def test_an_edit_of_a_long_text_and_a_move_in_a_long_list_send_little():
    lines = merging.run(rounds=5, lengths=(10, 1000))
    assert [line.met for line in lines if line.target and line.ours.endswith("B")] == [True] * 3


def test_files_that_differ_stop_the_benchmark(tmp_path):
    paths = [tmp_path / "one.db", tmp_path / "other.db"]
    for path in paths:
        with closing(sqlite3.connect(path)) as db, db:
            for table in models.PlainBase.metadata.tables:
                db.execute(f"CREATE TABLE {table} (id)")
            db.execute("INSERT INTO artist VALUES (?)", (path.name,))
    with pytest.raises(measuring.WrongResult):
        measuring.require_equal(*paths)
