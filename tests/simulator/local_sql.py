"""What a device's owner may add to its file. Each is a list of statements."""

from tests.simulator.apps import COUNTING

_NUMBER = "(SELECT number FROM search_key WHERE id = {}.id)".format
SEARCH = [
    "CREATE VIRTUAL TABLE search USING fts5(id UNINDEXED, text)",
    "INSERT INTO search (search, rank) VALUES ('automerge', 3)",
    "CREATE TABLE search_key (number INTEGER PRIMARY KEY, id TEXT UNIQUE)",
    "INSERT INTO search_key (id) SELECT id FROM tag",
    "INSERT INTO search (rowid, id, text) SELECT number, id, text FROM tag NATURAL JOIN search_key",
    "CREATE TRIGGER found AFTER INSERT ON tag BEGIN INSERT INTO search_key (id) VALUES (NEW.id); "
    f"INSERT INTO search (rowid, id, text) VALUES ({_NUMBER('NEW')}, NEW.id, NEW.text); END",
    "CREATE TRIGGER changed AFTER UPDATE OF text ON tag "
    f"BEGIN UPDATE search SET text = NEW.text WHERE rowid = {_NUMBER('NEW')}; END",
    "CREATE TRIGGER gone AFTER DELETE ON tag BEGIN "
    f"DELETE FROM search WHERE rowid = {_NUMBER('OLD')}; "
    "DELETE FROM search_key WHERE id = OLD.id; END",
]
HAZARDS = {
    "a full-text index": SEARCH,
    "a trigger that counts folders on the desk": [COUNTING.format("local")],
    "a trigger that fails on a folder's return": [
        "CREATE TABLE first_seen (id PRIMARY KEY)",
        "INSERT INTO first_seen SELECT id FROM folder",
        "CREATE TRIGGER seen AFTER INSERT ON folder "
        "BEGIN INSERT INTO first_seen VALUES (NEW.id); END",
    ],
    "a trigger that rejects some edits": [
        "CREATE TRIGGER strict BEFORE UPDATE ON folder WHEN NEW.text GLOB '*[13579]' "
        "BEGIN SELECT RAISE(ROLLBACK, 'odd'); END"
    ],
    "an index that fails on some edits": [
        "CREATE INDEX parsed ON folder (CASE WHEN text GLOB '*[02468]' THEN json(text) END)"
    ],
}


def is_present(db):
    names = "('seen', 'strict', 'parsed')"
    return bool(db.execute(f"SELECT 1 FROM sqlite_master WHERE name IN {names}").fetchall())


def search_is_wrong(db):
    """Release 1 gives a newcomer the index empty and without its settings. That is not judged."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'search'").fetchall():
        return False
    if not db.execute("SELECT 1 FROM search_config WHERE k = 'automerge'").fetchall():
        return False
    listed = db.execute("SELECT id, text FROM search JOIN search_key USING (id)").fetchall()
    (count,) = db.execute("SELECT count(*) FROM search").fetchone()
    return count != len(listed) or sorted(listed) != sorted(db.execute("SELECT id, text FROM tag"))
