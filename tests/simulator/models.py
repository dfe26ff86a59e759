"""The simulated application's models, as the oracle knows them, and the names of its objects."""

from typing import NamedTuple


class Reference(NamedTuple):
    key: str
    target: str
    on_delete: str = "restrict"
    required: bool = False
    many: bool = False


class Table(NamedTuple):
    key: str
    lifetime: str
    references: tuple
    columns: tuple = ("text",)
    """The plain ones that no revision touches."""

    @property
    def refs(self):
        return [ref for ref in self.references if not ref.many]


_TABLES = (
    Table(
        "desk",
        "root",
        (
            Reference("open", "folder", "cascade"),
            Reference("blob", "blob"),
            Reference("pins", "note", "set_null", many=True),
        ),
    ),
    Table(
        "folder",
        "explicit",
        (Reference("parent", "folder", "cascade"), Reference("cover", "note", "set_null")),
        ("text", "amount", "currency"),
    ),
    Table(
        "note",
        "explicit",
        (
            Reference("folder", "folder", "cascade", required=True),
            Reference("see", "note"),
            Reference("blob", "blob"),
            Reference("tags", "tag", many=True),
        ),
    ),
    Table("tag", "explicit", (Reference("twin", "tag", required=True),), ("text", "code")),
    Table("blob", "referenced", (Reference("next", "blob"), Reference("owner", "note", "cascade"))),
)
TABLES = {table.key: table for table in _TABLES}
REFERENCES = {(table.key, ref.key): ref for table in _TABLES for ref in table.references}
COMPOSITE = ("amount", "currency")
"""A folder's price. A tag's `code` is unique, whatever its case, by way of a computed column."""
_KINDS = [*TABLES, "label", "draft"]


def object_id(model, serial):
    """An id such as the library generates, which also gives its object a name, such as `note7`."""
    return _id(model, serial, version=7)


def chosen_id(model, serial):
    """An id that any device may come up with, as for one row a day."""
    return _id(model, serial, version=5)


def is_chosen(id):
    return id[6] >> 4 == 5


def _id(model, serial, version):
    return (_KINDS.index(model) << 80 | version << 76 | 1 << 63 | serial).to_bytes(16)


def spell(id):
    if id is None:
        return "None"
    if any(id[:5]):
        return f"copy-{id[:3].hex()}"
    return f"{'day-' * is_chosen(id)}{_KINDS[id[5]]}{int.from_bytes(id[12:])}"
