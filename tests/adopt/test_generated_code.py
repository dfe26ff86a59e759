import subprocess
import sys
from pathlib import Path

import pytest

from refobjects.store.sql import literal, quote
from tests.adopt.test_keys import DANGLING
from tests.adopt.test_values import CASES
from tests.helpers import add

ROOT = Path(__file__).parents[2]
HOSTILE = '"""\'); import os\n#\\N{x} noqa {0} %s :x\r\u202e\u2028\u0430'
NAMES = [
    *("First Name", "first_name", "FirstName", "Prénom", "Größe", "имя", "名前", "\ufb01le", "😀"),
    *("class", "None", "import", "match", "l", "O", "2024", "", " ", "?", "a.b", "%", "x" * 200),
    *("id", "old_id", "metadata", "registry", "delete", "self", "__init__", "_ro_state", "Base"),
    *("str", "int", "date", "dt", "sa", "ref", "RefSet", "Mapped", "Decimal", "mapped_column"),
    *("Sqlite Data", "order", "type: ignore", "alembic version", "parent", "parent_ref", HOSTILE),
]


def hostile_script():
    """Each name as a column, a table and a foreign key."""
    columns = ", ".join(f"{quote(name)} TEXT DEFAULT {literal(name * 3)}" for name in NAMES)
    script = f"""CREATE TABLE wide (k INTEGER PRIMARY KEY, {columns}, parent_id REFERENCES wide,
        day DATE, price DECIMAL(5,2));
        INSERT INTO wide VALUES (1, {", ".join(map(literal, NAMES))}, 1, NULL, NULL);
        CREATE UNIQUE INDEX {quote(HOSTILE + "!")} ON wide ("class", {quote(HOSTILE)});"""
    for name in map(quote, NAMES):
        script += f"CREATE TABLE {name} ({name} REFERENCES wide); INSERT INTO {name} VALUES (1);"
    return script


def test_any_name_is_adopted_and_stays_text(adopt):
    made = adopt(hostile_script())
    wide, *others = made.report["tables"]
    [row] = made.all("Wide")
    attributes = [wide["fields"][name][0] for name in NAMES]
    assert [getattr(row, attribute) for attribute in attributes] == NAMES
    assert attributes[:6] == [
        "first_name_",
        "first_name",
        "first_name_2",
        "prenom",
        "grosse",
        "имя",
    ]
    assert [table["table"] for table in others] == NAMES
    for table in others:
        assert made.values(table["becomes"], table["fields"][table["table"]][0]) == [row]
    id = add(made.replica, made.models.Wide())
    with made.replica.session() as session:
        new = session.get_one(made.models.Wide, id)
        assert [getattr(new, attribute) for attribute in attributes] == [n * 3 for n in NAMES]
    assert all(line.isprintable() for line in made.code.split("\n"))


def test_names_that_would_collide_in_sql(adopt):
    made = adopt(
        """CREATE TABLE a (id INTEGER PRIMARY KEY, b_c UNIQUE, b_d_id REFERENCES a);
        CREATE TABLE a_b (c UNIQUE, d_id REFERENCES a, e); CREATE TABLE a_tags (x);
        CREATE TABLE link (a_id REFERENCES a, tag_id REFERENCES a);
        INSERT INTO a VALUES (1, 1, 1); INSERT INTO link VALUES (1, 1);"""
    )
    assert made.values("A", "tags_set") == [set(made.all("A"))]


@pytest.mark.tools
def test_the_models_pass_ruff_and_strict_mypy(adopt, make_source, tmp_path):
    script = "".join(f"CREATE TABLE t{n} (v {case[0]});" for n, case in enumerate(CASES))
    rows = [(f"INSERT INTO t{n} VALUES (?)", zip(case[1])) for n, case in enumerate(CASES)]
    adoptions = [
        adopt(make_source(script, *rows)),
        adopt(hostile_script()),
        adopt(DANGLING, "--dangling", "drop"),
        adopt("CREATE TABLE t (parent REFERENCES t (parent))"),
        adopt("CREATE TABLE t (id INTEGER PRIMARY KEY, a CHECK (a > 0), b, UNIQUE (a, b))"),
    ]
    files = [tmp_path / f"models{n}.py" for n in range(len(adoptions))]
    for file, made in zip(files, adoptions, strict=True):
        file.write_text(made.code, encoding="utf-8")
    for command in (
        ["ruff", "check", "--no-cache", "--isolated"],
        ["ruff", "check", "--no-cache", "--config", "pyproject.toml"],
        ["mypy", "--strict", "--follow-imports=silent"],
    ):
        done = subprocess.run(
            [sys.executable, "-m", *command, *files], cwd=ROOT, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("width", [88, 100])
def test_a_formatter_has_nothing_to_change(adopt, width):
    made = adopt(
        f"""CREATE TABLE customer (id INTEGER PRIMARY KEY, motto TEXT DEFAULT '{"la " * 60}',
            seen DATETIME DEFAULT CURRENT_TIMESTAMP, tier CHECK (tier IN ('gold', 'silver')),
            electronic_mail_address VARCHAR(200) COLLATE NOCASE UNIQUE DEFAULT 'unknown');
        INSERT INTO customer (seen) VALUES ('2024-01-02 03:04Z')"""
    )
    command = ["ruff", "format", "--isolated", "--no-cache", "--diff", f"--line-length={width}"]
    done = subprocess.run([sys.executable, "-m", *command, made.module], capture_output=True)
    assert done.returncode == 0, done.stdout.decode()
