"""What the application's triggers write, and so which local tables are derived.

A local table is derived if an INSERT trigger on a model's table, or on a derived one, fills it, and

- it is a virtual table, such as a full-text index, or one that such a write looks things up in; or
- a DELETE trigger on that same table takes rows out of it, or updates it.

So is a full-text index whose `content=` is a table or a view. Any other table is private: a log
that triggers only add to, as much as one that the application writes itself.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Iterator
from typing import NamedTuple

from refobjects.store import sql, triggers
from refobjects.store.derived import virtual_tables
from refobjects.store.triggers import Trigger


class Feed(NamedTuple):
    """One statement of a trigger, which writes a local table. Names are in lower case."""

    trigger: Trigger
    event: str
    condition: str
    """The trigger's WHEN clause, if it has one."""
    verb: str
    target: str
    statement: str

    @property
    def adds(self) -> bool:
        return self.event == "insert" and self.verb in ("insert", "replace")


def of(db: sqlite3.Connection, managed: Collection[str]) -> list[Feed]:
    """Of the triggers on tables that run for every change, whichever device made it."""
    found = [t for t in triggers.survey(db, managed) if not (t.alters or t.ignores or t.rejects)]
    query = "SELECT name FROM main.sqlite_master WHERE type = 'table' AND name NOT GLOB '_ro_*'"
    tables = {name.lower() for (name,) in db.execute(query)}
    return [feed for t in found if t.table in tables for feed in _parse(t) if feed.target in tables]


def _parse(trigger: Trigger) -> Iterator[Feed]:
    text = trigger.statement
    terms = list(sql.terms(text))
    words = [term.text.lower() for term in terms]
    event = triggers.event_of(text)
    verbs = ("insert", "replace", "update", "delete", "select", "with", "values")
    begin = next(at for at, word in enumerate(words) if word == "begin" and words[at + 1] in verbs)
    condition = ""
    if "when" in words[:begin]:
        condition = text[terms[words.index("when")].start : terms[begin - 1].end]
    first = begin + 1
    for at in range(first, len(words)):
        if words[at] == ";" and first < at:
            statement = text[terms[first].start : terms[at - 1].end]
            if target := next(triggers.written(sql.words(statement)), None):
                yield Feed(trigger, event, condition, words[first], target, statement)
            first = at + 1


def derived(db: sqlite3.Connection, managed: Collection[str]) -> set[str]:
    """The names of the derived tables, in lower case."""
    feeds, virtual = of(db, managed), virtual_tables.of(db)
    mirrored = {
        (feed.trigger.table, feed.target)
        for feed in feeds
        if feed.event == "delete" and feed.verb in ("delete", "update")
    }
    shared, found = {name.lower() for name in managed}, set[str]()
    while True:
        adding = [f for f in feeds if f.adds and f.trigger.table in shared | found]
        consulted = {w for f in adding if f.target in virtual for w in sql.words(f.statement)}
        more = {
            feed.target
            for feed in adding
            if feed.target in virtual
            or feed.target in consulted
            or (feed.trigger.table, feed.target) in mirrored
        }
        if more <= found:
            return found | {name for name, table in virtual.items() if table.content}
        found |= more


def indexes(db: sqlite3.Connection, managed: Collection[str]) -> set[str]:
    """The derived virtual tables, and the derived tables that those are filled from."""
    virtual = virtual_tables.of(db)
    if not virtual:
        return set()
    known = derived(db, managed)
    found = known & virtual.keys()
    sources = {virtual[name].content for name in found}
    for feed in of(db, managed):
        if feed.adds and feed.target in found:
            sources.update(sql.words(feed.statement), [feed.trigger.table])
    return found | (known & sources)


def targets(trigger: Trigger) -> set[str]:
    return {feed.target for feed in _parse(trigger)}


def along_with(db: sqlite3.Connection, managed: Collection[str], names: set[str]) -> set[str]:
    """These derived tables, and those that must be refilled with them: they share row numbers."""
    known, virtual = derived(db, managed), virtual_tables.of(db)
    adding = [feed for feed in of(db, managed) if feed.adds and feed.target in known]
    follows = {(name, table.content) for name, table in virtual.items() if table.content}
    for before, feed in zip([None, *adding], adding, strict=False):
        words = sql.words(feed.statement)
        if feed.target in virtual:
            follows |= {(feed.target, name) for name in known & {*words, feed.trigger.table}}
        if before and before.trigger == feed.trigger and "last_insert_rowid" in words:
            follows |= {(feed.target, before.target), (before.target, feed.target)}
    found = set(names)
    while more := {name for name, leader in follows if leader in found} - found:
        found |= more
    return found & known


def outdated(db: sqlite3.Connection, managed: Collection[str], made: Collection[str]) -> set[str]:
    """The derived tables to fill when these tables, views and triggers have just been made.

    A new trigger does not empty an ordinary table, whose rows the application may have edited.
    """
    new, virtual = {name.lower() for name in made}, virtual_tables.of(db)
    fed = {f.target for f in of(db, managed) if f.adds and f.trigger.name.lower() in new}
    return along_with(db, managed, new | (fed & virtual.keys()))
