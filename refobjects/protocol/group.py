"""Membership and stability.

- A report is a member's vector. It counts only once this replica holds all that it covers.
- The frontier is the minimum of the active members' counted reports, and only grows. It stands
  still until each of those reports covers every eviction known here.
- A peer's frontier is adopted once this replica holds all that the peer held.
- Evicting a member also evicts those it admitted outside the eviction's past.
- An evicted author's entry is applied only if an active member is known to hold it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping

from msgspec import Struct, field

from refobjects.protocol.clocks import Vector, covers, join
from refobjects.protocol.effectors import Admit
from refobjects.protocol.entries import Origin


class Member(Struct):
    id: int
    name: str
    credential: bytes
    sponsor: int = 0
    admitted: int = 0
    """The sponsor's counter in the entry that admitted this member."""
    cut: int | None = None
    """None while active. Once evicted, how many of its entries the eviction had seen."""
    evicting: int = 0
    """The counter of its latest entry that evicts someone."""
    counter: int = 0
    hash: int = 0
    stable: int = 0
    stable_hash: int = 0
    place: int = 0
    """A hash of the host and path that it last reported from."""
    heard_at: int = 0
    """When, by our clock, its report last changed."""
    revision: str = ""
    past: Vector = field(default_factory=dict)
    """The past of its latest entry, with that entry."""
    report: Vector = field(default_factory=dict)
    """Its latest report that counts."""
    early: Vector = field(default_factory=dict)
    """A later report that does not count yet, or nothing."""

    @property
    def active(self) -> bool:
        return self.cut is None

    @property
    def heard(self) -> Vector:
        return self.early or self.report


class Group:
    """What one replica knows of its group. `changed` collects the members that need saving."""

    def __init__(self, id: bytes, me: int) -> None:
        self.id = id
        self.me = me
        self.members: dict[int, Member] = {}
        self.vector: Vector = {}
        self.frontier: Vector = {}
        self.changed: set[int] = set()

    def put(self, member: Member) -> None:
        self.members[member.id] = member
        if member.counter:
            self.vector[member.id] = member.counter
        if member.stable:
            self.frontier[member.id] = member.stable

    @property
    def own(self) -> Member:
        return self.members[self.me]

    def others(self) -> list[Member]:
        """The active members but this one."""
        return [m for m in self.members.values() if m.cut is None and m.id != self.me]

    def names(self) -> dict[int, str]:
        """Each member's name, with its id added where two active members share a name."""
        uses = Counter(m.name for m in self.members.values() if m.active)
        return {
            m.id: f"{m.name}#{m.id:012x}" if m.active and uses[m.name] > 1 else m.name
            for m in self.members.values()
        }

    def name(self, member: int) -> str:
        return self.names().get(member, f"#{member:012x}")

    def record(self, origin: Origin, hash: int, revision: str) -> None:
        """Notes an entry as applied."""
        author = self.members[origin.author]
        author.counter = self.vector[origin.author] = origin.counter
        author.hash, author.past, author.revision = hash, origin.past, revision
        self.changed.add(origin.author)

    def admit(self, origin: Origin, admit: Admit) -> None:
        if admit.member in self.members:
            return
        member = Member(admit.member, admit.name, admit.credential, origin.author, origin.counter)
        member.past, member.report = dict(origin.past), dict(origin.past)
        member.heard_at = origin.time
        self.put(member)
        self.changed.add(member.id)
        self._evict_admitted(self.members[origin.author])

    def evict(self, origin: Origin, evicted: int) -> None:
        self.members[origin.author].evicting = origin.counter
        member, seen = self.members[evicted], origin.past.get(evicted, 0)
        member.cut = seen if member.cut is None else min(member.cut, seen)
        self.changed.update((origin.author, evicted))
        self._evict_admitted(member)

    def _evict_admitted(self, sponsor: Member) -> None:
        sponsors = [sponsor]
        while sponsors:
            sponsor = sponsors.pop()
            if sponsor.cut is None:
                continue
            for member in self.members.values():
                if member.sponsor == sponsor.id and member.admitted > sponsor.cut:
                    if member.cut != 0:
                        sponsors.append(member)
                    member.cut = 0
                    self.changed.add(member.id)

    def vouched(self, author: int, counter: int, waiting: Iterable[Mapping[int, int]]) -> bool:
        """Whether an entry may be applied. `waiting` has the pasts of active members' entries."""
        return (
            self.members[author].active
            or any(m.heard.get(author, 0) >= counter for m in self.others())
            or any(past.get(author, 0) >= counter for past in waiting)
        )

    def is_news(self, member: int, report: Vector) -> bool:
        known = self.members.get(member)
        if known is None or not known.active or member == self.me:
            return False
        return not covers(known.heard, report)

    def hear(self, member: int, report: Vector, place: int, now: int) -> None:
        if self.is_news(member, report):
            known = self.members[member]
            known.early, known.place, known.heard_at = join(known.heard, report), place, now
            self.changed.add(member)

    def holds(self, vector: Vector) -> bool:
        return covers(self.vector, vector)

    def count_reports(self) -> None:
        for member in self.members.values():
            if member.early and self.holds(member.early):
                member.report, member.early = member.early, {}
                self.changed.add(member.id)

    def evictions(self) -> Vector:
        return {m.id: m.evicting for m in self.members.values() if m.evicting}

    def evictions_stable(self) -> bool:
        """Whether no entry of an evicted author can arrive any more."""
        return covers(self.frontier, self.evictions())

    def stable_now(self) -> Vector:
        """The counters to which the reports allow the frontier to rise."""
        reports = [member.report for member in self.others()]
        if not self._all_saw_evictions(reports):
            return {}
        risen = {}
        for author, counter in self.vector.items():
            floor = self.frontier.get(author, 0)
            for report in reports:
                if counter <= floor:
                    break
                counter = min(counter, report.get(author, 0))
            if counter > floor:
                risen[author] = counter
        return risen

    def _all_saw_evictions(self, reports: list[Vector]) -> bool:
        """Until then a member may still take an evicted author's entry, and pass it on."""
        evictions = self.evictions()
        return all(covers(report, evictions) for report in reports)

    def adoptable(self, peer_vector: Vector, peer_frontier: Vector) -> Vector:
        """The counters to which a peer's frontier allows ours to rise."""
        risen = {a: c for a, c in peer_frontier.items() if c > self.frontier.get(a, 0)}
        return risen if risen and self.holds(peer_vector) else {}

    def stabilise(self, author: int, counter: int, hash: int) -> None:
        member = self.members[author]
        member.stable = self.frontier[author] = counter
        member.stable_hash = hash
        self.changed.add(author)

    def is_stable(self, author: int, counter: int) -> bool:
        return self.frontier.get(author, 0) >= counter

    def waiting_for(self, dots: Vector) -> list[int]:
        """The members whose reports keep these dots from being stable."""
        if covers(self.frontier, dots):
            return []
        needed = join(dots, self.evictions())
        return [m.id for m in self.others() if not covers(join(m.report, self.frontier), needed)]
