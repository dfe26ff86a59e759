"""`_ro_local`: values that belong to this file alone, such as its secret. None ever travels."""

from __future__ import annotations

from refobjects.store.store import Store


def get(store: Store, key: str) -> bytes | None:
    row = store.db.execute("SELECT value FROM _ro_local WHERE key = ?", (key,)).fetchone()
    return row[0] if row else None


def with_prefix(store: Store, prefix: str) -> dict[str, bytes]:
    query = "SELECT * FROM _ro_local WHERE substr(key, 1, length(?)) = ?"
    return dict(store.db.execute(query, (prefix, prefix)))


def put(store: Store, key: str, value: bytes | None) -> None:
    """None removes the key."""
    if value is None:
        store.db.execute("DELETE FROM _ro_local WHERE key = ?", (key,))
    else:
        store.db.execute("INSERT OR REPLACE INTO _ro_local VALUES (?, ?)", (key, value))
