"""The writing half of a visit: putting on a medium what it lacks, and taking off what is spent.

- A member removes only its own items, and those of members whose eviction is stable, and only
  once whatever replaces them is there.
- A full medium is the exception. Then anybody's spent parcels go, and what is needed first takes
  the place of what is needed later: reports come before entries, and entries go in causal order.
  So each member that visits can take something in, and can say so, which frees room for more.
- Release 1 writes its summary last, and removes nothing unless all has fitted. So the spent parcels
  of a member that has stalled before its summary go too.
- A member never removes a parcel that it has not taken in, since that may be the only copy.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from contextlib import suppress

from refobjects.engine.database import Database
from refobjects.inspection import warnings
from refobjects.protocol import limits
from refobjects.protocol.clocks import Vector
from refobjects.store.store import Store
from refobjects.sync.relay import publishing
from refobjects.sync.relay.items import Complaint, Full, Item, Medium, Parcel, Summary, new_tag
from refobjects.sync.relay.publishing import Ahead, Gap, Rank

_SHRINK = 8
_REPORT_ROOM = 4 * limits.KiB
"""What a medium may need for a report beside its bytes, such as a block for its folder."""
_SLACK = 64 * limits.KiB
"""If freeing this much more than an item takes has not made room, then no removal will."""


class Stock:
    def __init__(
        self,
        database: Database,
        medium: Medium,
        listed: list[Item],
        sound: list[Item],
        unsound: Collection[int],
        ahead: Ahead,
        wrote: Callable[[Item], None],
    ) -> None:
        self._database = database
        self._medium = medium
        self._items = dict.fromkeys(listed)
        self._sound = dict.fromkeys(sound)
        self._unsound = unsound
        self._ahead = ahead
        self._wrote = wrote
        self._removals = 0
        with database.read() as store:
            self.header = publishing.describe(store, database.context, sound)
            self._needed = publishing.first_needed(store, self.header, ahead)
            self._gone = publishing.gone(store)
        self._me, self._digest = self.header.sender, publishing.digest(self.header)
        self._summary = next(filter(self._is_current, sound), None)
        self._complaints: set[Item] = set()

    def _is_current(self, item: Item) -> bool:
        mine = item.publisher == self._me
        return mine and isinstance(item, Summary) and item.digest == self._digest

    def renew(self, complaints: Collection[int], stalled: Collection[int]) -> None:
        """Raises `Full` if something did not fit. `complaints` has the tags to be asked for."""
        listed = {item.tag for item in self._items if not isinstance(item, Complaint)}
        self._complaints = {Complaint(self._me, tag, 0) for tag in listed.intersection(complaints)}
        if self._summary is None:
            self._summary, data = publishing.summary(self.header)
            self._put(self._summary, data)
        for complaint in self._complaints - self._items.keys():
            self._put(complaint, b"")
        try:
            self._publish(limits.PARCEL)
        except Full:
            self._fill_up(self._summary.size)
        self._remove_spent({self._me, *stalled})

    def unsent(self) -> Vector:
        """For each author, the last entry that the medium still lacks."""
        with self._database.read() as store:
            return {gap.author: gap.last for gap in self._gaps(store)}

    def remedy(self) -> str:
        """For a full medium. It names the members that have yet to take in the earliest parcel."""
        with self._database.read() as store:
            ranks = self._ranks(store)
            if not ranks:
                return "Give it more space, then sync again."
            _, author, position = min(ranks.values())
            awaited = (
                member.id
                for member in store.group.others()
                if publishing.wanted_by(member, author, self._ahead) <= position
            )
            return (
                f"What it holds makes way for the rest once {warnings.some(store.group, awaited)} "
                "can fetch that: sync there and here in turn, or give it more space."
            )

    def _gaps(self, store: Store) -> list[Gap]:
        return publishing.gaps(store, self._sound, self._needed, self.header.vector)

    def _publish(self, room: int) -> None:
        gaps: list[Gap] = []
        removals = -1
        while True:
            with self._database.read() as store:
                if removals != self._removals:
                    gaps, removals = self._gaps(store), self._removals
                if not gaps:
                    return
                gap = min(gaps, key=lambda gap: gap.rank)
                gaps.remove(gap)
                made = publishing.parcel(store, self.header, gap, room)
                if made and made[0].stop < gap.stop:
                    gaps.append(Gap(publishing.rank(store, gap.author, made[0].stop), gap.stop))
            if made:
                self._put(*made, gap.rank)

    def _fill_up(self, report: int) -> None:
        """Publishes ever smaller parcels, while a stand-in keeps room for the others' reports."""
        others = len(self.header.members) - len(self.header.evicted) - 1
        size = min(others * (report + _REPORT_ROOM), limits.PIECE)
        # It asks for no item, so if it is left behind, any release removes it at its next sync.
        stand_in = Complaint(self._me, new_tag(), size)
        self._complaints.add(stand_in)
        with suppress(Full):
            self._put(stand_in, os.urandom(size))
        try:
            room = limits.PARCEL
            while True:
                room //= _SHRINK
                try:
                    return self._publish(room)
                except Full:
                    if room < publishing.SPAN_OVERHEAD:  # That was a single piece.
                        raise
        finally:
            if stand_in in self._items:
                self._remove(stand_in)

    def _put(self, item: Item, data: bytes, rank: Rank | None = None) -> None:
        """Writes an item, if need be in place of parcels that come after `rank`, or of any."""
        freed = 0
        while True:
            try:
                self._medium.write(item, data)
                break
            except Full:
                if self._remove_spent(self.header.members):
                    continue
                latest = self._latest_after(rank) if freed < item.size + _SLACK else None
                if latest is None:
                    raise
                self._remove(latest)
                freed += latest.size
        self._items[item] = self._sound[item] = None
        self._wrote(item)

    def _ranks(self, store: Store) -> dict[Parcel, Rank]:
        """The parcels that are still needed, and that this member has taken in."""
        return {
            item: publishing.rank(store, item.author, max(item.start, self._needed[item.author]))
            for item in self._items
            if isinstance(item, Parcel) and item.author in self._needed
            if self._needed[item.author] < item.stop <= publishing.wanted(self.header, item.author)
            if not publishing.contradicts(store, item)
        }

    def _latest_after(self, rank: Rank | None) -> Parcel | None:
        with self._database.read() as store:
            later = {p: r for p, r in self._ranks(store).items() if rank is None or r > rank}
        return max(later, key=later.__getitem__, default=None)

    def _remove_spent(self, publishers: Collection[int]) -> bool:
        """Of parcels, only these members' go. Returns whether there was any such item."""
        spent = [item for item in self._items if self._is_spent(item, publishers)]
        for item in spent:
            self._remove(item)
        self._medium.sweep({self._me, *self._gone})
        return bool(spent)

    def _is_spent(self, item: Item, publishers: Collection[int]) -> bool:
        mine = item.publisher == self._me
        if item.publisher in self._gone:
            return True
        if isinstance(item, Parcel):
            if item.stop <= self._needed.get(item.author, item.start):
                return item.publisher in publishers
            return mine and item.tag in self._unsound
        return mine and item != self._summary and item not in self._complaints

    def _remove(self, item: Item) -> None:
        self._medium.remove(item)
        del self._items[item]
        self._sound.pop(item, None)
        self._removals += 1
