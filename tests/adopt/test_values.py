import random
import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import pytest

from tests.helpers import add, column

SAME = object()
# The declared type, the values stored, what the model reads, and what the report says.
CASES = [
    ("INTEGER", [1, -(2**63), 2**63 - 1, None], SAME, None),
    ("TEXT", ["", " a ", "007", "é\0😀", "2024-01-02", "\ufeffx"], SAME, None),
    ("BLOB", [b"", b"\0\xff"], SAME, None),
    ("REAL", [0.1 + 0.2, 1e308, 5e-324, float("inf")], SAME, None),
    ("VARCHAR(2)", ["longer than two"], SAME, None),
    ("", ["007", "8"], SAME, None),
    ("NUMERIC", [1, 2], SAME, None),
    ("UUID", ["6F9619FF-8B86-D011-B42D-00C04FC964FF"], SAME, None),
    ("INTEGER", [1, "", "n/a", 2.5], SAME, "such as '' (1 integer, 2 text, 1 real)"),
    ("INTEGER", ["one", "two"], SAME, "read as str"),
    ("INTEGER", [1, 2.5], [1.0, 2.5], "read as equal floats"),
    ("INTEGER", [2**53 + 1, 2.5], SAME, "read as int | float"),
    ("REAL", [1.5, "1,5"], SAME, "such as '1,5'"),
    ("TEXT", ["a", b"a"], SAME, "read as str | bytes"),
    ("BLOB", ["007", 7], SAME, "read as int | str"),
    ("", [1, 1.0, "1", b"1"], SAME, "no one type"),
    ("BOOLEAN", [0, 1, None], [False, True, None], "False and True"),
    ("BOOLEAN", [0, 1, -1], SAME, "such as -1"),
    ("BOOLEAN", ["t", "f", 1, "FALSE"], [True, False, True, False], "'f' as False, 't' as True"),
    ("BOOLEAN", ["t", "maybe"], SAME, "such as 'maybe'"),
    ("decimal", [1.5, 2**53 + 1], [Decimal("1.5"), Decimal(2**53 + 1)], "no fixed scale"),
    ("decimal", [0.1 + 0.2], SAME, "read as float"),
    ("DECIMAL(10,2)", [1.98, 2], [Decimal("1.98"), Decimal(2)], "Numeric(10, 2)"),
    ("DECIMAL(10,2)", [1.98, 0.125], [Decimal("1.98"), Decimal("0.125")], "Numeric(11, 3)"),
    ("DECIMAL(10,2)", [0.1 + 0.2, float("inf")], SAME, "read as float"),
    ("DECIMAL(20,2)", [12345678901234.56], SAME, "read as float"),
    ("DECIMAL(20,0)", [2**53 + 1], SAME, "read as int"),
    ("DECIMAL(10,2)", [1.5, "free"], SAME, "such as 'free'"),
    ("JSON", ['{"a": [1.50, null]}', "[]", None], [{"a": [1.5, None]}, [], None], "parsed JSON"),
    ("JSON", ['{"a": 1, "a": 2}'], SAME, "read as str"),
    ("JSON", ["[0.12345678901234567890123]"], SAME, "read as str"),
    ("JSON", ["null", "{broken"], SAME, "read as str"),
    (
        "DATETIME",
        [
            "2024-01-02 03:04:05",
            "2024-01-02T03:04:05.250",
            "2024/1/2 3:04",
            "0099-01-02",
            "2024-01-02 03:04:05.1234560",
        ],
        [
            datetime(2024, 1, 2, 3, 4, 5),
            datetime(2024, 1, 2, 3, 4, 5, 250_000),
            datetime(2024, 1, 2, 3, 4),
            datetime(99, 1, 2),
            datetime(2024, 1, 2, 3, 4, 5, 123_456),
        ],
        "The spelling changes in 5 of its rows",
    ),
    ("DATE", ["2024-01-02", "2024.1.3 00:00"], [date(2024, 1, 2), date(2024, 1, 3)], "in 1 of"),
    ("DATE", ["2024-01-02 12:00"], [datetime(2024, 1, 2, 12)], "read as datetime"),
    ("TIME", ["3:04", "23:59:59.5"], [time(3, 4), time(23, 59, 59, 500_000)], "read as time"),
    ("TIMESTAMP", ["2024-01-02T03:04Z"], [datetime(2024, 1, 2, 3, 4, tzinfo=UTC)], "in UTC"),
    ("TIME", ["25:00"], SAME, "such as '25:00'"),
    ("DATE", ["01/02/2024"], SAME, "such as '01/02/2024'"),
    ("DATE", ["2024-01-02", "2024-02-30"], SAME, "such as '2024-02-30'"),
    ("DATE", ["2024-01-02", ""], SAME, "such as ''"),
    ("DATETIME", ["0000-00-00 00:00:00"], SAME, "read as str"),
    ("DATETIME", ["2024-01-02 03:04:05.123456789"], SAME, "read as str"),
    (
        "DATETIME",
        ["2024-01-02 03:04", "2024-01-02 03:04:00Z"],
        [datetime(2024, 1, 2, 3, 4), datetime(2024, 1, 2, 3, 4, tzinfo=UTC)],
        "The other 1 are read without",
    ),
    ("DATETIME", ["0001-01-01 00:00+01:00"], SAME, "read as str"),
    ("DATETIME", [1704164645], SAME, "read as int"),
    ("DATETIME", [2460311.5, 1704164645, "2024-01-02"], SAME, "read as int | float | str"),
]


def typed(values):
    return [(type(value), value) for value in values]


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16le", "UTF-16be"])
def test_each_value_reads_back_equal_and_each_conversion_is_reported(adopt, make_source, encoding):
    script = "".join(f"CREATE TABLE t{n} (v {case[0]});" for n, case in enumerate(CASES))
    rows = [(f"INSERT INTO t{n} VALUES (?)", zip(case[1])) for n, case in enumerate(CASES)]
    source = make_source(f"PRAGMA encoding = '{encoding}'; {script}", *rows)
    made = adopt(source)
    assert (f"It is {encoding}" in made.changed) == (encoding != "UTF-8")
    with closing(sqlite3.connect(source)) as db:
        for n, (declared, _, read, said) in enumerate(CASES):
            stored = [row[0] for row in db.execute(f"SELECT v FROM t{n}")]
            assert typed(made.values(f"T{n}", "v")) == typed(stored if read is SAME else read)
            notes = [line for line in made.changed.splitlines() if line.startswith(f"t{n}.v:")]
            assert said in " ".join(notes) if said else not notes, (declared, stored)


@pytest.mark.parametrize("seed", range(3))
def test_any_mixture_of_values_under_any_type_survives(adopt, make_source, seed):
    rng = random.Random(seed)
    types = sorted({case[0] for case in CASES} - {"JSON"})
    pool = [value for case in CASES if case[2] is SAME for value in case[1]]
    pool += [round(rng.uniform(-1e6, 1e6), places) for places in range(12)]
    # A value that the models would read as a date or a bool is not equal to its text.
    pool.remove("t")
    pool = [value for value in pool if not (isinstance(value, str) and value[4:5] == "-")]
    columns = [rng.choices(rng.sample(pool, rng.randint(1, 3)), k=5) for _ in range(150)]
    declared = ", ".join(f"c{n} {rng.choice(types)}" for n in range(150))
    insert = f"INSERT INTO t VALUES ({', '.join('?' * 150)})"
    source = make_source(f"CREATE TABLE t ({declared})", (insert, zip(*columns, strict=True)))
    objects = adopt(source).all("T")
    with closing(sqlite3.connect(source)) as db:
        for one, row in zip(objects, db.execute("SELECT * FROM t"), strict=True):
            for n, stored in enumerate(row):
                read = getattr(one, f"c{n}")
                assert read == (Decimal(repr(stored)) if isinstance(read, Decimal) else stored)


def test_times_with_offsets_keep_their_moment_and_their_text(adopt, tmp_path):
    made = adopt(
        """CREATE TABLE event (at DATETIME);
        INSERT INTO event VALUES ('2024-01-02T03:04:05+05:30'), ('2024-01-01 20:00-0800');"""
    )
    assert made.values("Event", "at") == [
        datetime(2024, 1, 2, 3, 4, 5, tzinfo=timezone(timedelta(hours=5.5))),
        datetime(2024, 1, 2, 4, tzinfo=UTC),
    ]
    at_four = made.session.query(made.models.Event).filter_by(
        at=datetime(2024, 1, 2, 4, tzinfo=UTC)
    )
    assert at_four.count() == 1
    assert made.values("Event", "old_at") == ["2024-01-02T03:04:05+05:30", "2024-01-01 20:00-0800"]
    later = datetime(2025, 1, 1, tzinfo=timezone(timedelta(hours=1)))
    add(made.replica, made.models.Event(at=later))
    assert column(made.replica, made.models.Event.at)[-1] == later


def test_f61_a_bare_decimal_gets_no_guessed_scale(adopt):
    made = adopt("CREATE TABLE rate (a decimal, b MONEY); INSERT INTO rate VALUES (1.5, 2)")
    add(made.replica, made.models.Rate(a=Decimal("1.2345"), b=Decimal("0.0001")))
    assert column(made.replica, made.models.Rate.a) == [Decimal("1.2345"), Decimal("1.5")]


def test_f61_words_for_true_and_false_are_stored_as_queries_spell_them(adopt):
    made = adopt(
        """CREATE TABLE account (name TEXT, admin BOOLEAN NOT NULL DEFAULT 'f'
            CHECK (admin GLOB '[tf]'));
        INSERT INTO account VALUES ('ann', 't'), ('bob', 'f');"""
    )
    account = made.models.Account
    add(made.replica, account(name="cy"))
    others = made.session.query(account).filter_by(admin=False)
    assert sorted(one.name for one in others) == ["bob", "cy"]
    assert "admin, whose spelling changes" in made.left


def test_a_converted_date_is_found_by_a_query(adopt):
    made = adopt("CREATE TABLE e (at DATETIME); INSERT INTO e VALUES ('2024-01-02T03:04')")
    assert made.session.query(made.models.E).filter_by(at=datetime(2024, 1, 2, 3, 4)).count() == 1


@pytest.mark.parametrize(
    ("encoding", "invalid"), [("UTF-8", b"caf\xe9"), ("UTF-16le", b"\x00\xd8a\x00")]
)
def test_text_that_is_not_valid_keeps_its_bytes(adopt, make_source, encoding, invalid):
    source = make_source(
        f"""PRAGMA encoding = '{encoding}';
        CREATE TABLE t (v TEXT); INSERT INTO t VALUES ('fine'), ('mark');"""
    )
    source.write_bytes(source.read_bytes().replace("mark".encode(encoding)[:4], invalid))
    made = adopt(source)
    assert made.values("T", "v") == ["fine", invalid + "mark".encode(encoding)[4:]]
    assert f"not valid {encoding} in 1 of its rows" in made.changed


def test_untyped_values_reach_a_clone_through_the_log(adopt, tmp_path):
    made = adopt("CREATE TABLE t (v ANY) STRICT; INSERT INTO t VALUES (7), ('007')")
    with made.replica.clone(tmp_path / "phone.db") as phone:
        add(made.replica, made.models.T(v="008"))
        phone.sync(made.replica)
        with phone.session() as session:
            assert {one.v for one in session.query(made.models.T)} == {7, "007", "008"}
