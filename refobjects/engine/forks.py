"""Telling from a peer's header that some member's file was copied or restored."""

from __future__ import annotations

from refobjects.errors import ReplicaForked
from refobjects.protocol.clocks import covers
from refobjects.protocol.messages import Header
from refobjects.store import log
from refobjects.store.store import Store


class ForkCarried(ReplicaForked):
    """Two members hold different versions of a third's work."""


def forked(store: Store, member: int, evidence: str) -> ReplicaForked:
    name = store.group.name(member)
    return ReplicaForked(
        f"The file of {name!r} was copied or restored from a backup: {evidence}. Nothing was "
        "applied. Call rejoin(peer) on the copied or restored replica; it keeps its unsynced work.",
        member=name,
    )


def two_versions(store: Store, author: int, counter: int, header: Header | None) -> ReplicaForked:
    """If the two sides only carry the versions, one of them must rejoin, whatever the author does.

    Both name the same one: it has heard of fewer admissions and evictions, such as the author's
    own rejoin, or else holds fewer entries.
    """
    group, evidence = store.group, f"there are two versions of its entry {counter}"
    if header is None or author in (group.me, header.sender):
        return forked(store, author, evidence)
    known = len(group.members) + sum(not member.active for member in group.members.values())
    ours = (known, sum(group.vector.values()), group.me)
    theirs = (len(header.members) + len(header.evicted), sum(header.counters), header.sender)
    name, other = (group.name(side[-1]) for side in sorted([ours, theirs]))
    return ForkCarried(
        f"The file of {group.name(author)!r} was copied or restored from a backup: {evidence}, and "
        f"{name!r} has another than {other!r}. Nothing was applied. Call "
        f"rejoin(peer, replace=True) on {name!r}, through {other!r} or a member that syncs with "
        "it; it keeps the work that only it has.",
        member=name,
    )


def compare_hash(
    store: Store, author: int, counter: int, hash: int, header: Header | None = None
) -> None:
    if log.hash_at(store, author, counter) not in (None, hash):
        raise two_versions(store, author, counter, header)


def examine(store: Store, header: Header) -> None:
    """Raises if the header shows a fork. A header that is merely old shows none."""
    group = store.group
    if header.sender == group.me:
        hint = "unless this very file made the message, which is then for its peer to apply"
        raise forked(store, group.me, f"both sides of this sync are that member ({hint})")
    _examine_own_memory(store, header)
    for author, counter, hash in zip(header.members, header.counters, header.hashes, strict=True):
        if 0 < counter <= group.vector.get(author, 0):
            compare_hash(store, author, counter, hash, header)
    if header.sender in group.members:
        _examine_sender(store, header)


def _examine_own_memory(store: Store, header: Header) -> None:
    group = store.group
    reports = [header.below(r.gaps) for r in header.reports if r.member == group.me]
    if header.vector.get(group.me, 0) > group.own.counter:
        raise forked(store, group.me, "its peer has entries of its own that it lacks")
    if group.me in header.evicted:
        return  # The peer's frontier has gone on without this member.
    if header.heard.get(group.me, 0) > sum(group.vector.values()) or not all(
        map(group.holds, [header.frontier, *reports])
    ):
        raise forked(store, group.me, "it lacks entries that it once reported")


def _examine_sender(store: Store, header: Header) -> None:
    sender, vector = store.group.members[header.sender], header.vector
    shared = min(vector.get(sender.id, 0), sender.counter)
    start, _ = header.run
    if 0 < start <= shared and log.run_at(store, sender.id, shared) not in (None, header.run):
        raise two_versions(store, sender.id, shared, header)
    if not covers(vector, sender.heard) and not covers(sender.heard, vector):
        raise forked(store, sender.id, "it lacks entries that it once reported")
