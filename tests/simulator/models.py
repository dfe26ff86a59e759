"""The simulated application's schema."""

from refobjects.protocol.schema import Field, Reference, Schema, Table


def _ref(name, target, on_delete="restrict", required=False):
    return Reference(name, name, f"{name}_id", target, False, required, on_delete)


def _set(model, name, target, on_delete="restrict"):
    return Reference(name, name, f"{model}_{name}", target, True, False, on_delete)


def _table(name, lifetime, *references):
    return Table(name, name, lifetime, (Field("text", "text", "TEXT", True),), references)


SCHEMA = Schema(
    (
        _table(
            "desk",
            "root",
            _ref("open", "folder", "cascade"),
            _ref("blob", "blob"),
            _set("desk", "pins", "note", "set_null"),
        ),
        _table(
            "folder",
            "explicit",
            _ref("parent", "folder", "cascade"),
            _ref("cover", "note", "set_null"),
        ),
        _table(
            "note",
            "explicit",
            _ref("folder", "folder", "cascade", required=True),
            _ref("see", "note"),
            _ref("blob", "blob"),
            _set("note", "tags", "tag"),
        ),
        _table("tag", "explicit", _ref("twin", "tag", required=True)),
        _table("blob", "referenced", _ref("next", "blob"), _ref("owner", "note", "cascade")),
    )
)
TABLES = {table.key: table for table in SCHEMA.tables}
REFERENCES = {(table.key, ref.key): ref for table in SCHEMA.tables for ref in table.references}


def definitions():
    def key(target):
        return f"REFERENCES {target} (id) DEFERRABLE INITIALLY DEFERRED"

    for table in SCHEMA.tables:
        columns = ["id TEXT PRIMARY KEY", "text TEXT NOT NULL"]
        columns += [f"{r.place} TEXT{' NOT NULL' * r.required} {key(r.target)}" for r in table.refs]
        yield f"CREATE TABLE {table.name} ({', '.join(columns)}) WITHOUT ROWID"
        for ref in table.sets:
            yield (
                f"CREATE TABLE {ref.place} (source_id TEXT {key(table.name)}, target_id TEXT "
                f"{key(ref.target)}, PRIMARY KEY (source_id, target_id)) WITHOUT ROWID"
            )


def object_id(model, serial):
    """An id that spells its object's name, such as `note7`."""
    return f"{model}{serial}".encode().ljust(16)


def spell(id):
    if id is None:
        return "None"
    return id.decode().strip() if id.endswith(b"    ") else f"copy-{id[:3].hex()}"
