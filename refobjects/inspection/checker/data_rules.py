"""The paper's invariants and ours, over objects, references, deletions and the models' tables."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

from refobjects.protocol import ids
from refobjects.protocol.schema import Reference, Table
from refobjects.store.sql import SOURCE, TARGET, quote
from refobjects.store.store import Store

EXAMPLES = 10
_SAME = "(i.target, i.field, i.source, i.author, i.counter)"
_OUTREF = "(r.target, r.field, r.source, r.author, r.counter)"
_OBJECTS = "(SELECT number FROM _ro_object)"
_MODELS = "(SELECT number FROM _ro_key WHERE field = '')"
_KEYS = "(SELECT number FROM _ro_key WHERE field != '')"
PENDING = "(SELECT number FROM _ro_deletion WHERE cause IS NULL)"


def unapplied(row: str, author: str = "author", counter: str = "counter") -> str:
    applied = f"(SELECT counter FROM _ro_member WHERE id = {row}.{author})"
    return f"{row}.{counter} > coalesce({applied}, -1)"


def stable(row: str, author: str = "author", counter: str = "counter") -> str:
    return f"{row}.{counter} <= (SELECT stable FROM _ro_member WHERE id = {row}.{author})"


# Each query yields the numbers of the objects that break a rule.
_RULES = {
    "an outref has no live inref": f"""
        SELECT source FROM _ro_outref r WHERE target AND NOT EXISTS (SELECT 1 FROM _ro_inref i
            WHERE {_SAME} = {_OUTREF} AND drop_author IS NULL AND loose IS NULL)""",
    "a live inref has no outref": f"""
        SELECT target FROM _ro_inref i WHERE drop_author IS NULL AND loose IS NULL
            AND NOT EXISTS (SELECT 1 FROM _ro_outref r WHERE {_SAME} = {_OUTREF})""",
    "a reference names a missing object or field": f"""
        SELECT source FROM _ro_outref WHERE source NOT IN {_OBJECTS} OR field NOT IN {_KEYS}
            OR (target AND target NOT IN {_OBJECTS})
        UNION ALL SELECT target FROM _ro_inref
        WHERE target NOT IN {_OBJECTS} OR field NOT IN {_KEYS}""",
    "an inref is half dropped, or awaits an author who is no member": """
        SELECT target FROM _ro_inref WHERE (drop_author IS NULL) != (drop_counter IS NULL)
            OR (loose IS NOT NULL AND drop_author IS NOT NULL)
            OR (loose IS NOT NULL AND loose NOT IN (SELECT id FROM _ro_member))""",
    "a reference, a stamp or a parked value belongs to a field of another model": """
        SELECT source FROM (SELECT source, field FROM _ro_outref
            UNION ALL SELECT object, field FROM _ro_stamp
            UNION ALL SELECT object, field FROM _ro_parked) r
        JOIN _ro_object o ON o.number = r.source
        JOIN _ro_key f ON f.number = r.field JOIN _ro_key m ON m.number = o.model
        WHERE f.model != m.model""",
    "an object that is not hidden refers to a hidden one": """
        SELECT i.source FROM _ro_hidden h JOIN _ro_inref i ON i.target = h.object
        WHERE drop_author IS NULL AND loose IS NULL
            AND i.source NOT IN (SELECT object FROM _ro_hidden)""",
    "a hidden object is shown": """
        SELECT number FROM _ro_object WHERE shown AND number IN (SELECT object FROM _ro_hidden)""",
    "an object is hidden by no pending deletion, or is missing": f"""
        SELECT object FROM _ro_hidden
        WHERE deletion NOT IN {PENDING} OR object NOT IN {_OBJECTS}""",
    "a dropped inref outlives its stable drop": f"""
        SELECT target FROM _ro_inref i WHERE {stable("i", "drop_author", "drop_counter")}""",
    "a row comes from an entry that was never applied": f"""
        SELECT number FROM _ro_object o WHERE {unapplied("o")}
        UNION ALL SELECT source FROM _ro_outref r WHERE {unapplied("r")}
        UNION ALL SELECT object FROM _ro_stamp s WHERE {unapplied("s")}
        UNION ALL SELECT target FROM _ro_inref i WHERE {unapplied("i")}
            OR (drop_author IS NOT NULL AND {unapplied("i", "drop_author", "drop_counter")})""",
    "a stamp or a parked value belongs to a missing object or field": f"""
        SELECT object FROM _ro_stamp WHERE object NOT IN {_OBJECTS} OR field NOT IN {_KEYS}
        UNION ALL
        SELECT object FROM _ro_parked WHERE object NOT IN {_OBJECTS} OR field NOT IN {_KEYS}""",
    "an object has no model, or a number that would be given again": f"""
        SELECT number FROM _ro_object
        WHERE model NOT IN {_MODELS} OR number >= (SELECT next_object FROM _ro_state)""",
    "an object has a malformed id or state": f"""
        SELECT number FROM _ro_object
        WHERE length(id) != {ids.SIZE} OR shown NOT IN (0, 1) OR number < 1""",
    "a conflict is recorded where there is none": """
        SELECT source FROM _ro_conflict c WHERE 2 > (SELECT count(DISTINCT target)
            FROM _ro_outref r WHERE r.source = c.source AND r.field = c.field)
            OR field IN (SELECT number FROM _ro_key WHERE many)""",
}
_WITHOUT_A_TRASH = {"is stable but was not purged": f"cause IS NULL AND {stable('d')}"}
_DELETION_RULES = {
    "comes from an entry that was never applied": unapplied("d"),
    "has an id that does not hold its dot": f"""length(id) != {ids.SIZE}
        OR hex(substr(id, 1, 12)) != printf('%012X%012X', author, counter)""",
    "names no object of a known model": f"""length(object) != {ids.SIZE}
        OR model NOT IN (SELECT model FROM _ro_key)""",
    "hides more objects than it named": """
        size < (SELECT count(*) FROM _ro_hidden WHERE deletion = d.number)""",
    "relies on, or is relied on by, one that is not pending": f"""
        number IN (SELECT deletion FROM _ro_reliance WHERE relied NOT IN {PENDING}
            UNION SELECT relied FROM _ro_reliance WHERE deletion NOT IN {PENDING})""",
}


def problems(store: Store) -> list[str]:
    found = []
    for rule, query in _RULES.items():
        found += report(store, rule, query)
    found += of_deletions(store, (_WITHOUT_A_TRASH if store.format < 2 else {}) | _DELETION_RULES)
    for table in store.catalog.schema.tables:
        for rule, query in _table_rules(store, table):
            found += report(store, f"{table.name}: {rule}", query)
    known = ",".join(map(str, store.catalog.models))
    query = f"SELECT number FROM _ro_object WHERE shown AND model NOT IN ({known})"
    found += report(store, "an object of an unknown model is marked as shown", query)
    for name, row, parent, _ in islice(store.db.execute("PRAGMA main.foreign_key_check"), EXAMPLES):
        found.append(f"{name}: row {row} has a dangling foreign key to {parent}")
    return [*found, *_key_rules(store)]


def of_deletions(store: Store, rules: dict[str, str]) -> Iterator[str]:
    """Each rule has a condition that holds for the deletions, `d`, that break it."""
    for rule, condition in rules.items():
        query = f"SELECT lower(hex(id)) FROM _ro_deletion d WHERE {condition} LIMIT {EXAMPLES}"
        yield from (f"deletion {id} {rule}" for (id,) in store.db.execute(query).fetchall())


def _key_rules(store: Store) -> Iterator[str]:
    catalog = store.catalog
    for number, model, field, many in store.db.execute("SELECT * FROM _ro_key").fetchall():
        reference = catalog.references.get(number)
        is_known = reference or number in catalog.fields or not field
        if many not in (0, 1) or (is_known and many != bool(reference and reference.many)):
            yield f"the key {model}.{field} is recorded as the wrong kind of field"
    numbers = "(SELECT number FROM _ro_deletion)"
    query = f"SELECT 1 FROM _ro_reliance WHERE relied NOT IN {numbers} OR deletion NOT IN {numbers}"
    if store.db.execute(query).fetchall():
        yield "a reliance names a missing deletion"


def report(store: Store, rule: str, query: str) -> list[str]:
    rows = store.db.execute(f"{query} LIMIT {EXAMPLES}").fetchall()
    return [f"{rule} ({name_of(store, subject)})" for subject, *_ in rows]


def name_of(store: Store, subject: int | str) -> str:
    row = store.db.execute(
        "SELECT k.model, id FROM _ro_object o JOIN _ro_key k ON k.number = o.model "
        f"WHERE o.number = ? AND length(id) = {ids.SIZE}",
        (subject,),
    ).fetchone()
    if row and isinstance(subject, int):
        return store.catalog.describe(*row)
    return f"object {subject!r}"


def _table_rules(store: Store, table: Table) -> Iterator[tuple[str, str]]:
    number, name = store.catalog.number, quote(table.name)
    mine = f"SELECT o.number FROM _ro_object o WHERE o.model = {number(table.key)}"
    shown = f"SELECT lower(hex(id)) FROM _ro_object WHERE shown AND model = {number(table.key)}"
    yield "a row is no visible object", f"SELECT id FROM {name} WHERE id NOT IN ({shown})"
    yield (
        "a visible object has no row",
        f"{mine} AND shown AND lower(hex(o.id)) NOT IN (SELECT id FROM {name})",
    )
    plain = ",".join(str(number(table.key, field.key)) for field in table.fields)
    yield (
        "a visible object has a parked value in a known field",
        f"{mine} AND shown AND o.number IN "
        f"(SELECT object FROM _ro_parked WHERE field IN ({plain}))",
    )
    if not store.catalog.schema.revision and not _is_mixed(store):
        merged = "(object, field) IN (SELECT object, field FROM _ro_merged)"
        merged = merged if store.format > 1 else "0"  # Its state says what it should be.
        for required in (field for field in table.fields if field.required):
            yield (
                f"a parked object has no value for {required.name}",
                f"{mine} AND NOT shown AND NOT EXISTS (SELECT 1 FROM _ro_parked WHERE "
                f"object = o.number AND field = {number(table.key, required.key)} "
                f"AND (value NOT NULL OR {merged}))",
            )
    excuses = ["o.number IN (SELECT object FROM _ro_hidden)"]
    for reference in table.references:
        field = number(table.key, reference.key)
        outrefs = f"_ro_outref r WHERE r.source = o.number AND r.field = {field}"
        target = "(SELECT {} FROM _ro_object t WHERE t.number = r.target)".format
        unfit = f"EXISTS (SELECT 1 FROM {outrefs} AND NOT {target('shown')})"
        yield f"{reference.name} refers to a parked object", f"{mine} AND shown AND {unfit}"
        yield (
            f"{reference.name} refers to an object of the wrong model",
            f"{mine} AND EXISTS (SELECT 1 FROM {outrefs} "
            f"AND {target('model')} != {number(reference.target)})",
        )
        excuses.append(unfit)
        if reference.required:
            excuses.append(f"coalesce((SELECT min(target) FROM {outrefs}), 0) = 0")
        rules = _set_rules if reference.many else _ref_rules
        yield from rules(table, reference, mine, field)
    yield (
        "an object is parked for no reason",
        f"{mine} AND NOT shown AND NOT ({' OR '.join(excuses)})",
    )


def _is_mixed(store: Store) -> bool:
    """Whether an entry may have come from a revision that lacks some of our fields."""
    return any(member.revision for member in store.group.members.values())


def _ref_rules(table: Table, ref: Reference, mine: str, field: int) -> Iterator[tuple[str, str]]:
    latest = f"""(SELECT nullif(lower(hex(t.id)), '') FROM _ro_outref r
        LEFT JOIN _ro_object t ON t.number = r.target WHERE source = o.number AND field = {field}
        ORDER BY r.time DESC, r.author DESC, r.counter DESC, t.id DESC LIMIT 1)"""
    if ref.acyclic:
        latest = f"CASE WHEN (o.number, {field}) NOT IN (SELECT * FROM _ro_cycle) THEN {latest} END"
    column = f"(SELECT {quote(ref.place)} FROM {quote(table.name)} a WHERE a.id = lower(hex(o.id)))"
    yield f"{ref.place} is not the latest outref", f"{mine} AND shown AND {column} IS NOT {latest}"
    yield (
        f"a conflict in {ref.name} is not recorded",
        f"""{mine} AND 1 < (SELECT count(DISTINCT target) FROM _ro_outref
            WHERE source = o.number AND field = {field})
        AND (o.number, {field}) NOT IN (SELECT * FROM _ro_conflict)""",
    )


def _set_rules(table: Table, ref: Reference, mine: str, field: int) -> Iterator[tuple[str, str]]:
    rows = f"SELECT {SOURCE}, {TARGET} FROM {quote(ref.place)}"
    outrefs = f"""SELECT lower(hex(s.id)) AS {SOURCE}, lower(hex(t.id)) FROM _ro_outref r
        JOIN _ro_object s ON s.number = r.source JOIN _ro_object t ON t.number = r.target
        WHERE field = {field} AND s.shown"""
    yield f"an element of {ref.name} has no outref", f"{rows} EXCEPT {outrefs}"
    yield f"an outref of {ref.name} has no element", f"{outrefs} EXCEPT {rows}"
