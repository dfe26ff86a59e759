"""What a column's name says about the table that it refers to. No value of the column is read.

A name is split into words, whatever its case. A mark such as `id` or `code` comes off it, and the
rest is its stem. The first of these that applies gives the lead:

- A column `<stem>_type` stands beside it. Then it may refer to any table.
- The stem is a table's name in the singular, without a prefix that tables share. With a mark, a
  role may come first, as in `original_language_id`.
- The name is a table's, and then one of its unique columns', as in `book_isbn`.
- The stem ends in `parent`, for the column's own table.
- The name is that of another table's key.
- The stem is an abbreviation or the last word of a table's name, as in Anki's `nid`.
- It only looks like a reference, as `created_by` does.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from string import digits
from typing import NamedTuple

from refobjects.adopt import identifiers
from refobjects.adopt.source import Column, Source, Table
from refobjects.adopt.sqltext import fold

_KEY_MARKS = {"id", "fk", "pk", "ref", "rowid"}
"""These stand for a primary key of any name. The other marks need a column of their own name."""
_MARKS = {*_KEY_MARKS, "uuid", "guid", "key", "code", "no", "nr", "num", "number"}
_KINDS = ("type", "kind", "table", "class", "model")
_ELSEWHERE = {"old", "legacy", "external", "ext", "remote", "server", "import", "imported"}
_TALLIES = {"max", "min", "next"}
_PEOPLE = {"user", "person", "employee", "staff", "member", "account", "contact"}
_ROLES = {
    *("by", "to", "owner", "author", "creator", "editor", "manager", "boss", "supervisor"),
    *("assignee", "reporter", "sender", "recipient", "rep", "agent"),
}
"""Last words that usually stand for one of `_PEOPLE`."""
_SINGULARS = (
    *(("s", ""), ("es", ""), ("ies", "y"), ("ves", "f"), ("ves", "fe"), ("ses", "sis")),
    *(("zzes", "z"), ("ices", "ex"), ("ices", "ix"), ("ia", "ium"), ("ia", "ion")),
    *(("people", "person"), ("children", "child"), ("men", "man")),
)


class Key(NamedTuple):
    table: Table
    column: Column


@dataclass(frozen=True)
class Lead:
    keys: list[Key] = field(default_factory=list)
    """Those that the name points at."""
    marked: bool = False
    """The name says that the column refers to something."""
    faint: bool = False
    """It points at them too faintly to count, unless the values could not fit by chance."""
    parent: bool = False
    doubt: str = ""
    """Why it is not to be taken, even if the values fit."""
    kind_column: Column | None = None
    """The other half of a polymorphic pair."""


class Naming:
    def __init__(self, source: Source) -> None:
        tables = list(source.tables.values())
        self._words = {table: _words(table, table.name) for table in tables}
        self._entities = _entities(source)
        whole = {noun for words in self._words.values() for noun in _nouns(words)}
        firsts = Counter(words[0] for words in self._words.values() if len(words) > 1)
        least = 1 if "django_migrations" in source.tables else 2
        self._prefixes = {word for word, n in firsts.items() if n >= least and word not in whole}
        self._endings: dict[str, list[tuple[Table, int]]] = {}
        """By noun, the tables whose names end in it, with the number of words before it."""
        for table, words in self._words.items():
            for at in range(len(words)):
                for noun in _nouns(words[at:]):
                    self._endings.setdefault(noun, []).append((table, at))
        self.keys = {t: Key(t, column) for t in tables if (column := self._key_column(t))}

    def _key_column(self, table: Table) -> Column | None:
        """Its primary key; or, if it declares none, the column that is named like one."""
        if table.key:
            return table.key[0] if len(table.key) == 1 else None
        words = self._words[table]
        names = {"id", *(f"{noun}id" for noun in _nouns(words))}
        return next((c for c in table.columns if "".join(_words(table, c.name)) in names), None)

    def lead(self, table: Table, column: Column) -> Lead | None:
        words = _words(table, column.name)
        stem, mark = _split(words)
        entity = re.fullmatch(r"Z_(\d+)\w+", column.name)
        if entity and (target := self._entities.get(int(entity[1]))) in self.keys:
            return Lead([self.keys[target]], marked=True)
        if kind_column := self.kind_column(table, column):
            return Lead(kind_column=kind_column)
        is_key = self.keys.get(table) == (table, column)
        if not words or (is_key and any(t is table for t, _ in self._ending_in(stem))):
            return None
        if lead := self._by_table(table, column, words, "", roles=False):
            return lead
        if mark and (lead := self._by_table(table, column, stem, mark, roles=not is_key)):
            return lead
        if keys := self._by_column(table, words):
            return Lead(keys)
        if is_key or words == ["id"] or table in self._named(table, stem):
            return None
        if stem[-1:] == ["parent"] and table in self.keys:
            return Lead([self.keys[table]], marked=bool(mark), parent=True)
        others = [key for key in self.keys.values() if key.table is not table]
        same = [key for key in others if _words(key.table, key.column.name) == words]
        if same and stem and mark:
            return Lead(same)
        near = [key for key in others if mark and self._is_near(stem, key.table)]
        marked = (
            (mark in _KEY_MARKS and mark in words)
            or (bool(near) and (mark in ("code", "key") or len("".join(stem)) == 1))
            or words[-1] in _ROLES
            or (_is_core_data(table) and column.affinity == "INTEGER" and _indexed(table, column))
        )
        return Lead(near, marked=marked, faint=True) if marked or mark in _KEY_MARKS else None

    def kind_column(self, table: Table, column: Column) -> Column | None:
        """The column that says which table this one refers to, as in Rails and Django."""
        stem, mark = _split(_words(table, column.name))
        if not stem or mark not in _KEY_MARKS:
            return None
        names = {"".join([*stem, kind]) for kind in (*_KINDS, "contenttypeid")}
        if stem[-1] == "object":
            names.add("".join([*stem[:-1], "contenttypeid"]))
        return next((c for c in table.columns if "".join(_words(table, c.name)) in names), None)

    def names_others(self, kind_column: Column, kinds: list[object], target: Table) -> bool:
        """Whether the values of a kind column show that `target` is not the only one."""
        if fold(kind_column.name).endswith("content_type_id"):
            return len(kinds) > 1
        named = (self._named(target, _words(target, str(kind))) for kind in kinds)
        return any(tables and target not in tables for tables in named)

    def likeliest(self, table: Table, column: Column, lead: Lead) -> list[Key]:
        """All keys, for a name that gives none away. A small table fits by chance least often."""
        stem, _ = _split(_words(table, column.name))
        is_role = not _ROLES.isdisjoint(stem[-1:])

        def rank(key: Key) -> tuple[bool, bool, int]:
            is_people = not _PEOPLE.isdisjoint(_nouns(self._words[key.table][-1:]))
            return not (is_role and is_people), key not in lead.keys, key.table.count

        return sorted((key for key in self.keys.values() if key.column is not column), key=rank)

    def _by_table(
        self, table: Table, column: Column, stem: list[str], mark: str, roles: bool
    ) -> Lead | None:
        for at in range(len(stem) if roles else 1):
            targets = self._named(table, stem[at:])
            if at == 0 and table in targets:
                return None  # As `city.city`, or `employee.employee_id` beside a key.
            if not mark:  # `author.books` is a count.
                targets = [t for t in targets if not _is_plural_of(stem, self._words[t])]
            if keys := [key for t in targets for key in self._keys_in(t, stem[at:], mark)]:
                doubt = ""
                if odd := [word for word in stem[:at] if word in _ELSEWHERE | _TALLIES]:
                    doubt = f"{odd[0]!r} in its name suggests a number of another kind"
                elif not mark and keys[0].column.affinity == "INTEGER":
                    doubt = self._why_a_number(table, column)
                return Lead(keys, marked=bool(mark), doubt=doubt)
        return None

    def _by_column(self, table: Table, words: list[str]) -> list[Key]:
        return [
            Key(target, column)
            for at in range(1, len(words))
            for target in self._named(table, words[:at])
            for column in target.columns
            if target is not table and _words(target, column.name) in (words[at:], words)
            if target.key == [column] or _indexed(target, column, unique=True)
        ]

    def _why_a_number(self, table: Table, column: Column) -> str:
        """Why `document.version`, say, may be no key of `versions`."""
        if (column.default or "NULL").strip("'").upper() not in ("NULL", "0", "-1", ""):
            return f"its default, {column.default}, suggests a plain number"
        for other in table.columns:
            stem, mark = _split(_words(table, other.name))
            if mark == "id" and other is not column and {*self._named(table, stem)} - {table}:
                return f"its name has no mark of a reference, as {other.name} has"
        return ""

    def _ending_in(self, stem: list[str]) -> list[tuple[Table, int]]:
        noun = "".join(stem)
        return self._endings.get(noun) or self._endings.get(noun.rstrip(digits), [])

    def _named(self, table: Table, stem: list[str]) -> list[Table]:
        """The tables of that whole name; or else under `table`'s prefix; or else under any."""
        own = self._words[table]
        ranks: list[list[Table]] = [[], [], []]
        for target, at in self._ending_in(stem):
            prefix = self._words[target][:at]
            shared = at == 1 and prefix[0] in self._prefixes
            if not prefix:
                ranks[0].append(target)
            elif not shared and (target is table or _belongs_to(target, prefix[-1])):
                continue  # `auth_user_groups` is no table of groups.
            elif own[:at] == prefix or "".join(prefix) in _nouns(own):
                ranks[1].append(target)
            elif shared:
                ranks[2].append(target)
        return next(filter(None, ranks), [])

    def _keys_in(self, target: Table, stem: list[str], mark: str) -> list[Key]:
        main = self.keys.get(target)
        keys = [main] if main and (not mark or mark in _KEY_MARKS) else []
        for column in target.columns if mark else ():
            key = Key(target, column)
            alike = "".join(_words(target, column.name)) in (mark, "".join([*stem, mark]))
            if alike and key not in keys and (key == main or _indexed(target, column, unique=True)):
                keys.append(key)
        return keys

    def _is_near(self, stem: list[str], target: Table) -> bool:
        words, letters = self._words[target], "".join(stem)
        noun = "".join(words[1:] if words and words[0] in self._prefixes else words)
        shortened = 0 < len(letters) <= 4 and re.match(".*".join(letters), noun)
        return bool(shortened) or any(table is target for table, _ in self._ending_in(stem))


def _words(table: Table, name: str) -> list[str]:
    if _is_core_data(table):
        name = name.removeprefix("Z")
    return [word for word in identifiers.snake(name, "").split("_") if word]


def _split(words: list[str]) -> tuple[list[str], str]:
    """A name's stem and its mark, which may be empty."""
    if not words:
        return [], ""
    *first, last = words
    last = last.rstrip(digits)
    if last in _MARKS:
        return first[first[:1] == ["fk"] :], last
    if first and first[0] in ("id", "fk"):
        return words[1:], first[0]
    return ([*first, last[:-2]], "id") if last.endswith("id") else (words, "")


def _nouns(words: list[str]) -> set[str]:
    """The name, and whatever its singular could be. A form that is no word matches no column."""
    name = "".join(words)
    return {name, *(name.removesuffix(end) + new for end, new in _SINGULARS if name.endswith(end))}


def _is_plural_of(stem: list[str], table_words: list[str]) -> bool:
    last = stem[-1]
    singular = last.endswith(("ss", "us", "is", "series", "species"))
    return [last] == table_words[-1:] and last.endswith("s") and not singular


def _belongs_to(table: Table, word: str) -> bool:
    """Whether a column is named after the word, as `user_id` is after `users`."""
    stems = (_split(_words(table, column.name)) for column in table.columns)
    return any(mark and "".join(stem) in _nouns([word]) for stem, mark in stems)


def _indexed(table: Table, column: Column, unique: bool = False) -> bool:
    return any(
        index.columns == [column.name] and not index.partial and (index.unique or not unique)
        for index in table.details.indexes
    )


def _is_core_data(table: Table) -> bool:
    return "z_pk" in table.by_name


def _entities(source: Source) -> dict[int, Table]:
    """Core Data's tables by the numbers with which its link tables' columns begin."""
    listing = source.tables.get("z_primarykey")
    if not listing or not {"z_ent", "z_name", "z_super"} <= listing.by_name.keys():
        return {}
    found: dict[int, Table] = {}
    for number, name, above in source.db.execute(
        "SELECT z_ent, z_name, z_super FROM z_primarykey ORDER BY z_ent"
    ).fetchall():
        if table := found.get(above) or source.tables.get(fold(f"z{name}")):
            found[number] = table
    return found
