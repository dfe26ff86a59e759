"""The invariants of the members, the log and this file's own records."""

from __future__ import annotations

from collections.abc import Iterator

import msgspec

from refobjects.membership import admissions, identities
from refobjects.protocol import clocks, entries, ids
from refobjects.protocol.clocks import covers
from refobjects.protocol.group import Group, Member
from refobjects.store import deletions, feed, held, local_values, log
from refobjects.store.store import Store

_MEMBERS = "(SELECT id FROM _ro_member)"
_COUNTER = "coalesce((SELECT counter FROM _ro_member WHERE id = r.author), -1)"
_STABLE = "(SELECT stable FROM _ro_member WHERE id = r.author)"
_MISCUT = """piece < 0 OR piece >= pieces OR pieces != (
    SELECT max(pieces) FROM {} WHERE author = r.author AND counter = r.counter)""".format

# Each query yields a row if its rule is broken.
_RULES = {
    "the state is not one row, or holds an impossible value": """
        SELECT 1 FROM _ro_state WHERE one != 1 OR dismissed NOT IN (0, 1) OR commits < 0""",
    "the state names someone who is no member": f"""
        SELECT 1 FROM _ro_state WHERE (clock_leader AND clock_leader NOT IN {_MEMBERS})
            OR (sole_peer NOT IN (0, -1) AND sole_peer NOT IN {_MEMBERS})""",
    "the clock is behind a write that it has seen": f"""
        SELECT 1 FROM _ro_state WHERE clock < (SELECT max(time) FROM _ro_outref)
            OR clock < (SELECT max(time) FROM _ro_deletion)
            OR clock < (SELECT max(stamp) FROM _ro_stamp) / {clocks.stamp(1)}""",
    "a member was saved by a commit that has not happened": """
        SELECT 1 FROM _ro_member WHERE saved < 0 OR saved > (SELECT commits FROM _ro_state)""",
    "a note belongs to no member": f"SELECT 1 FROM _ro_note WHERE member NOT IN {_MEMBERS}",
    "the log holds an entry that is stable, or was never applied": f"""
        SELECT 1 FROM _ro_log r WHERE counter > {_COUNTER} OR counter <= {_STABLE}""",
    "an entry in the log is cut wrongly": f"SELECT 1 FROM _ro_log r WHERE {_MISCUT('_ro_log')}",
    "the log is out of order": """
        SELECT 1 FROM (SELECT position, lag(position) OVER (
            PARTITION BY author ORDER BY counter, piece) AS earlier FROM _ro_log)
        WHERE position < earlier""",
    "a held entry is cut wrongly": f"""
        SELECT 1 FROM _ro_held r WHERE counter < 1 OR {_MISCUT("_ro_held")}""",
    "a run starts with an entry that was never applied": f"""
        SELECT 1 FROM _ro_run r WHERE start < 1 OR start > {_COUNTER}""",
    "the feed tells of a commit that has not happened": """
        SELECT 1 FROM _ro_feed WHERE commits > (SELECT commits FROM _ro_state)""",
}


def problems(store: Store) -> Iterator[str]:
    group = store.group
    yield from (rule for rule, query in _RULES.items() if store.db.execute(query).fetchall())
    if len(group.id) != ids.SIZE:
        yield "the group's id is malformed"
    if group.me not in group.members:
        yield "this replica is not among the members"
    if sum(not member.sponsor for member in group.members.values()) != 1:
        yield "the group does not have exactly one founder"
    for member in group.members.values():
        yield from _member_rules(group, member)
        yield from _log_rules(store, member)
    if not store.writing and store.db.execute("SELECT writing FROM _ro_state").fetchall() != [
        (None,)
    ]:
        yield "the guards are open outside a write transaction"


def _member_rules(group: Group, member: Member) -> Iterator[str]:
    name = repr(member.name)
    if not covers(group.vector, member.report) or not covers(group.vector, member.past):
        yield f"the report or the past of {name} covers entries that are not here"
    if member.past.get(member.id, 0) != member.counter:
        yield f"the past of {name} does not end with its latest entry"
    if not all(0 <= counter <= member.counter for counter in (member.stable, member.evicting)):
        yield f"the stable counter or the latest eviction of {name} is not among its entries"
    if member.cut is not None and not 0 <= member.cut <= member.counter:
        yield f"the eviction of {name} saw entries that are not here"
    if not 0 <= member.admitted <= group.vector.get(member.sponsor, 0) or (
        member.sponsor and not member.admitted
    ):
        yield f"the entry that admitted {name} is not here"
    elif member.active and member.sponsor:
        cut = group.members[member.sponsor].cut
        if cut is not None and member.admitted > cut:
            yield f"{name} is active, though an eviction of its sponsor had not seen it admitted"
    if not member.active and not group.evictions():
        yield f"{name} is evicted, but by no entry"


def _log_rules(store: Store, member: Member) -> Iterator[str]:
    name = repr(member.name)
    start, hash = log.run_at(store, member.id, member.counter) or (0, 0)
    if member.counter and (not start or log.hash_at(store, member.id, start) not in (None, hash)):
        yield f"the record of runs does not match the entries of {name}"
    query = "SELECT count(*) FROM _ro_log WHERE author = ? AND piece = 0"
    if store.db.execute(query, (member.id,)).fetchall() != [(member.counter - member.stable,)]:
        yield f"the log does not hold exactly the unstable entries of {name}"
    elif not _chain_holds(store, member):
        yield f"the entries of {name} do not match their hash chain"


def _chain_holds(store: Store, member: Member) -> bool:
    hash = member.stable_hash
    for counter in range(member.stable + 1, member.counter + 1):
        try:
            hash = entries.chain(hash, log.pieces(store, member.id, counter))
        except (IndexError, OverflowError):
            return False
        query = "SELECT 1 FROM _ro_log WHERE author = ? AND counter = ? AND hash != ?"
        if store.db.execute(query, (member.id, counter, hash)).fetchall():
            return False
    return hash == member.hash


def unreadable(store: Store) -> Iterator[str]:
    """The packed values that are not what their readers expect."""
    group, secret = store.group, local_values.get(store, identities.SECRET)
    if group.me in group.members and identities.credential(secret or b"") != group.own.credential:
        yield "this member's secret is missing, or does not match its credential"
    for id, packed in store.db.execute("SELECT id, cause FROM _ro_deletion WHERE cause NOT NULL"):
        try:
            deletions.decode_cause(packed)
        except (msgspec.DecodeError, ValueError):
            yield f"deletion {id.hex()} has a cause that cannot be read"
    try:
        feed.read(store, 0)
    except (msgspec.DecodeError, ValueError):
        yield "the feed cannot be read"
    try:
        if not admissions.unconfirmed(store).keys() <= group.members.keys():
            yield "an unconfirmed admission names no member"
    except (msgspec.DecodeError, ValueError):
        yield "an unconfirmed admission cannot be read"
    whole = """SELECT author, counter, before, hash FROM _ro_held
        GROUP BY author, counter HAVING count(*) = pieces"""
    for author, counter, before, hash in store.db.execute(whole).fetchall():
        try:
            sound = entries.chain(before, held.pieces(store, author, counter)) == hash
        except (IndexError, OverflowError):
            sound = False
        if not sound:
            yield f"the held entry {counter} of {group.name(author)!r} does not match its hash"
