"""The manual's recipe, other kinds of full-text index beside it, and what makes each right."""

import sqlite3
from contextlib import closing
from pathlib import Path

from tests.docs import pages
from tests.files import path_of

WORDS = ["apple", "birch", "cedar", "dune", "elm", "fern"]
_PAGE = (Path(__file__).parents[2] / "docs" / "search.md").read_text("utf-8")
_MODULE = next(block.text for block in pages.blocks(_PAGE) if block.title == "models.py")
IMPORTS = "from sqlalchemy import DDL, column, event, select, table, text\n"
NOTE = IMPORTS + _MODULE[_MODULE.index("class Note") : _MODULE.index("for statement")]
RECIPE = _MODULE[_MODULE.index("for statement") :]
PIN = "class Pin(Base):\n    note: Ref[Note]\n"
_BY_ROWID = """
for name, content in (("outer_search", "note"), ("bare_search", "''")):
    add = f"INSERT INTO {name} (rowid, title, body) VALUES (NEW.rowid, NEW.title, NEW.body);"
    take = (
        f"INSERT INTO {name} ({name}, rowid, title, body) "
        "VALUES ('delete', OLD.rowid, OLD.title, OLD.body);"
    )
    for statement in [
        f"CREATE VIRTUAL TABLE {name} USING fts5(title, body, content={content})",
        f"CREATE TRIGGER {name}_i AFTER INSERT ON note BEGIN {add} END",
        f"CREATE TRIGGER {name}_u AFTER UPDATE OF title, body ON note BEGIN {take} {add} END",
        f"CREATE TRIGGER {name}_d AFTER DELETE ON note BEGIN {take} END",
    ]:
        event.listen(Base.metadata, "after_create", DDL(statement))
"""
EVERY_KIND = RECIPE + _BY_ROWID
_FOUND = {
    "note_search": "SELECT id FROM note_search(?)",
    "outer_search": "SELECT (SELECT id FROM note WHERE rowid = s.rowid) FROM outer_search(?) s",
    "bare_search": "SELECT (SELECT id FROM note WHERE rowid = s.rowid) FROM bare_search(?) s",
}


def assert_searchable(*replicas, indexes=tuple(_FOUND)):
    """Each word finds just the notes that have it, and FTS5 finds its index sound."""
    for replica in replicas:
        with closing(sqlite3.connect(path_of(replica))) as db:
            notes = db.execute("SELECT id, title || ' ' || ifnull(body, '') FROM note").fetchall()
            for index in indexes:
                for word in {*WORDS, *(word for _, text in notes for word in text.split())}:
                    found = [id for (id,) in db.execute(_FOUND[index], (f'"{word}"',))]
                    wanted = [id for id, text in notes if word in text.split()]
                    assert sorted(found, key=str) == sorted(wanted), (replica, index, word)
                db.execute(f"INSERT INTO {index} ({index}, rank) VALUES ('integrity-check', 1)")
            db.rollback()
