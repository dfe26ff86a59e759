"""Whether a file's tables, guards and foreign keys are what its stored schema says."""

from __future__ import annotations

from refobjects.store import sql, tables
from refobjects.store.connection import Store


def problems(store: Store) -> list[str]:
    """What would let a write escape the log, or make the file reject another replica's entry."""
    db, schema = store.db, store.catalog.schema
    wanted = {table.name: tables.columns(table) for table in schema.tables}
    wanted |= {s.place: [sql.SOURCE, sql.TARGET] for table in schema.tables for s in table.sets}
    found = []
    for name, columns in wanted.items():
        present = [row[0] for row in db.execute("SELECT name FROM pragma_table_info(?)", (name,))]
        if not present:
            found.append(f"the table {name} is missing")
        elif set(present) != set(columns):
            odd = ", ".join(sorted(set(present) ^ set(columns)))
            found.append(f"the table {name} was altered outside a migration ({odd})")
        query = "SELECT name FROM pragma_index_list(?) WHERE \"unique\" AND origin != 'pk'"
        for (index,) in db.execute(query, (name,)).fetchall():
            found.append(f"the unique index {index} would reject concurrent duplicates")
    stored = tables.stored_guards(db)
    found += [
        f"the guard trigger {name} is missing or changed"
        for name, statement in tables.guards(schema).items()
        if stored.get(name) != statement
    ]
    managed = {name.lower() for name in wanted}
    for child, parent in db.execute(
        """SELECT DISTINCT m.name, k."table" FROM sqlite_master m, pragma_foreign_key_list(m.name) k
        WHERE m.type = 'table'"""
    ).fetchall():
        if parent.lower() in managed and child.lower() not in managed:
            found.append(
                f"the unmanaged table {child} has a foreign key to {parent}, "
                "which another replica's deletion would break"
            )
    return found
