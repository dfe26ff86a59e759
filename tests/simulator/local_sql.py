"""What a device's owner may add to its file. Each is a list of statements."""

from tests.simulator.apps import COUNTING

SEARCH = [
    "CREATE VIRTUAL TABLE search USING fts5(id UNINDEXED, text)",
    "INSERT INTO search SELECT id, text FROM tag UNION ALL SELECT 'complete', ''",
    "CREATE TRIGGER found AFTER INSERT ON tag "
    "BEGIN INSERT INTO search VALUES (NEW.id, NEW.text); END",
    "CREATE TRIGGER changed AFTER UPDATE OF text ON tag "
    "BEGIN UPDATE search SET text = NEW.text WHERE id = NEW.id; END",
    "CREATE TRIGGER gone AFTER DELETE ON tag BEGIN DELETE FROM search WHERE id = OLD.id; END",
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
    """A newcomer's own tables arrive empty, so only an index that was filled here is judged."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'search'").fetchall():
        return False
    listed = sorted(db.execute("SELECT id, text FROM search"))
    wanted = sorted([*db.execute("SELECT id, text FROM tag"), ("complete", "")])
    return ("complete", "") in listed and listed != wanted
