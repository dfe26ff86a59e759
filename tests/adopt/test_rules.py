from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from sqlalchemy.exc import IntegrityError

from refobjects import DuplicateValue
from tests.helpers import add, query


def test_defaults_carry_over_and_replicate(adopt, tmp_path):
    made = adopt(
        r"""CREATE TABLE t (n INT NOT NULL DEFAULT -3, quoted INT DEFAULT '5',
            flag BOOL DEFAULT TRUE,
            word TEXT DEFAULT 'it''s :a \:b %s', bare TEXT DEFAULT draft, old TEXT DEFAULT "x",
            data BLOB DEFAULT x'00ff', price DECIMAL(5,2) DEFAULT 1.5, day DATE DEFAULT '2024/1/2',
            at DATETIME DEFAULT CURRENT_TIMESTAMP, hour TEXT DEFAULT (upper(':a \:b 1:c ::d\:')),
            extra JSON DEFAULT '{"a":1}', never DATE DEFAULT '0000-00-00',
            long DATE DEFAULT CURRENT_TIMESTAMP, own DEFAULT (app_function(1)))"""
    )
    with made.replica.clone(tmp_path / "phone.db") as phone:
        id = add(made.replica, made.models.T())
        phone.sync(made.replica)
        with phone.session() as session:
            new = session.get_one(made.models.T, id)
    assert (new.n, new.quoted, new.flag, new.bare, new.old) == (-3, 5, True, "draft", "x")
    assert (new.word, new.hour) == (r"it's :a \:b %s", ":A \\:B 1:C ::D\\:")
    assert (new.data, new.price, new.day) == (b"\0\xff", Decimal("1.5"), date(2024, 1, 2))
    assert isinstance(new.at, datetime) and new.extra == {"a": 1}
    assert (new.never, new.long, new.own) == (None, None, None)
    assert [note["subject"].rpartition(".")[2] for note in made.report["left_behind"]] == [
        "never",
        "long",
        "own",
    ]


def test_f59_a_default_writes_the_spelling_that_queries_look_for(adopt):
    made = adopt(
        """CREATE TABLE t (at DATETIME DEFAULT CURRENT_TIMESTAMP, hour TIME DEFAULT CURRENT_TIME,
            iso DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now')),
            local TIMESTAMP DEFAULT (datetime('now', 'localtime')), day DATE DEFAULT CURRENT_DATE,
            midnight DATETIME DEFAULT CURRENT_DATE, zoned DATETIME DEFAULT ('2024-01-02 03:04' ||
            '+05:30'), slashes DATE DEFAULT (strftime('%Y/%m/%d', 'now')))"""
    )
    add(made.replica, made.models.T())
    [new] = made.all("T")
    for name in ("at", "hour", "iso", "local", "day", "midnight", "zoned"):
        value = getattr(new, name)
        assert value and made.session.query(made.models.T).filter_by(**{name: value}).count(), name
    assert new.zoned == datetime(2024, 1, 1, 21, 34, tzinfo=UTC) and not new.at.tzinfo
    assert made.left.endswith("of t.slashes: It writes another spelling than queries look for.")


def test_f61_an_empty_table_keeps_the_defaults_that_its_inserts_need(adopt):
    made = adopt(
        """CREATE TABLE t (admin BOOLEAN NOT NULL DEFAULT 'f' CHECK (admin IN ('t', 'f')),
            shown BOOLEAN DEFAULT 't', at DATETIME NOT NULL DEFAULT (strftime('%s', 'now')),
            day DATE NOT NULL DEFAULT CURRENT_TIMESTAMP, n INTEGER NOT NULL DEFAULT '')"""
    )
    add(made.replica, made.models.T())
    [new] = made.all("T")
    assert (new.admin, new.shown, new.n) == (False, True, "")
    assert (type(new.at), type(new.day)) == (int, datetime)
    assert "t.at: Declared DATETIME, it has no values, and the default" in made.changed
    assert [note["subject"][:5] for note in made.report["left_behind"]] == ["CHECK"]


def test_f61_a_strict_table_is_adopted_and_its_strictness_listed(adopt):
    made = adopt(
        """CREATE TABLE item (n INTEGER, v ANY) STRICT; CREATE TABLE lax (n INTEGER);
        INSERT INTO item VALUES (5, '05');"""
    )
    assert [(one.n, one.v) for one in made.all("Item")] == [(5, "05")]
    assert [note["subject"] for note in made.report["left_behind"]] == ["STRICT of item"]


def test_unique_constraints_carry_over(adopt):
    made = adopt(
        """CREATE TABLE t (mail TEXT COLLATE NOCASE UNIQUE, a INT, b INT, c INT, UNIQUE (a, b));
        CREATE UNIQUE INDEX known ON t (c) WHERE c IS NOT NULL;
        INSERT INTO t VALUES ('a@example.org', 1, 2, 3);"""
    )
    assert made.left == ""
    for values in ({"mail": "A@example.org"}, {"a": 1, "b": 2}, {"c": 3}):
        with pytest.raises(DuplicateValue):
            add(made.replica, made.models.T(**values))
    add(made.replica, made.models.T(a=1, b=3))


def test_indexes_carry_over_and_what_cannot_be_unique_is_listed(adopt):
    made = adopt(
        """CREATE TABLE p (id INTEGER PRIMARY KEY);
        CREATE TABLE t ("Full Name" TEXT, Age INT, p_id REFERENCES p, tag TEXT COLLATE NOCASE,
            at DATETIME);
        CREATE INDEX feed ON t (p_id DESC, at) WHERE at IS NOT NULL AND p_id IS NOT NULL;
        CREATE INDEX one ON t (Age DESC); CREATE INDEX Two ON t (p_id, Age);
        CREATE INDEX mixed ON t (Age, "Full Name" DESC);
        CREATE UNIQUE INDEX lowered ON t (lower([Full Name]) /* ), */, p_id);
        CREATE UNIQUE INDEX adult ON t ("Full Name") WHERE t.Age >= 18;
        CREATE UNIQUE INDEX caseless ON t ("Full Name" COLLATE NOCASE);
        CREATE UNIQUE INDEX exact ON t (tag COLLATE BINARY);
        CREATE INDEX own ON t (app_function(Age)); CREATE INDEX keyed ON t (Age) WHERE p_id > 5;"""
    )
    statements = query(made.replica, "SELECT sql FROM sqlite_master WHERE tbl_name = 't'")
    indexes = {row[0].partition(" ON t ")[2] for row in statements if row[0]}
    assert indexes >= {
        "(age)",
        "(p_id, age)",
        '(age, "full_name" DESC)',
        '(lower("full_name"), p_id)',
        '(full_name) WHERE "age" >= 18',
        "(tag)",
        '("p_id" DESC, at) WHERE "at" IS NOT NULL AND "p_id" IS NOT NULL',
    }
    assert {note["subject"] for note in made.report["left_behind"]} == {
        "uniqueness of index lowered",
        "uniqueness of index adult",
        "uniqueness of index exact",
        "collation NOCASE of index caseless",
        "index own",
        "index keyed",
        "automatic numbering of p.id",
    }


def test_checks_on_one_column_carry_over_and_others_are_listed(adopt):
    made = adopt(
        """PRAGMA ignore_check_constraints = ON;
        CREATE TABLE t (id TEXT PRIMARY KEY CHECK (id IS NOT NULL),
            "The Age" INT CHECK ("The Age" >= 0),
            state TEXT CHECK (state IN ("new", 'a:b :c', 'The Age')), low INT,
            high INT CHECK (high < 5),
            day DATE CHECK (day LIKE '____/%'), parent REFERENCES t CHECK (parent != 'x'),
            CHECK (low <= high), CHECK (parent IS NULL), CHECK (app_function(low)));
        INSERT INTO t (id, high) VALUES ('a', 9);"""
    )
    add(made.replica, made.models.T(state="a:b :c"), made.models.T(state="new", high=9))
    for values in ({"the_age": -1}, {"state": "old"}):
        with pytest.raises(IntegrityError, match="CHECK"):
            add(made.replica, made.models.T(**values))
    assert len(made.report["left_behind"]) == 7
    for reason in ("new objects", "breaks it already", "spelling", "a Ref", "merge", "function"):
        assert reason in made.left


def test_whatever_else_is_left_behind_is_listed(adopt):
    made = adopt(
        """PRAGMA user_version = 7;
        CREATE TABLE note (id INTEGER PRIMARY KEY AUTOINCREMENT, body TEXT COLLATE LOCALIZED UNIQUE
            ON CONFLICT REPLACE, size AS (length(body)), own AS (app_function(body)));
        CREATE TABLE quote (body REFERENCES note (body));
        CREATE VIEW recent AS SELECT * FROM note;
        CREATE VIRTUAL TABLE search USING fts5(body, content='search_content');
        CREATE TABLE search_content (body); INSERT INTO search_content VALUES ('mine');
        CREATE TRIGGER indexing AFTER INSERT ON note
            BEGIN INSERT INTO search VALUES (new.body); END;
        CREATE TABLE alembic_version (version_num); INSERT INTO alembic_version VALUES ('abc');
        INSERT INTO note (body) VALUES ('a'), ('bb'), ('ccc');
        INSERT INTO quote VALUES ('a'), ('ccc');
        ANALYZE; PRAGMA writable_schema = ON;
        INSERT INTO sqlite_master VALUES
            ('table', 'near', 'near', 0, 'CREATE VIRTUAL TABLE near USING vec0(v float[3])');"""
    )
    assert [table["table"] for table in made.report["tables"]] == [
        "note",
        "quote",
        "search_content",
    ]
    assert [quote.note.size for quote in made.all("Quote")] == [1, 3]
    assert {note["subject"] for note in made.report["left_behind"]} >= {
        "view recent",
        "trigger indexing",
        "virtual table search",
        "virtual table near",
        "table search_data",
        "table alembic_version",
        "collation LOCALIZED of note.body",
        "formula of note.size",
        "column note.own",
        "ON CONFLICT of note",
        "user_version",
    }
    assert "table alembic_version: It is at revision abc." in made.left


def test_two_spellings_of_a_unique_date_are_both_kept(adopt):
    made = adopt(
        "CREATE TABLE t (day DATE UNIQUE); INSERT INTO t VALUES ('2024-01-02'), ('2024/1/2')"
    )
    assert made.values("T", "day") == [date(2024, 1, 2)] * 2
    assert "refobjects conflicts" in made.changed and len(made.replica.conflicts()) == 1
