"""The writing half of a visit: putting on a medium what it lacks, and taking off what is spent.

- A member removes only its own items, and those of members whose eviction is stable, and only
  once whatever replaces them is there.
- A full medium is the exception. Then anybody's spent parcels go. Reports come before entries, and
  a parcel takes the place of those with a worse claim (see `sharing`). So a member that visits can
  take something in, and can say so, which frees room for more.
- Release 1 writes its summary last, and removes nothing unless all has fitted. So the spent parcels
  of a member that has stalled before its summary go too.
- A member never removes a parcel that it has not taken in, since that may be the only copy.
- An evicted publisher's are the exception: the eviction itself may be waiting for their room. No
  more of them go than must, latest first, since a member that has not heard can still take them in.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from refobjects.engine.database import Database
from refobjects.inspection import warnings
from refobjects.protocol import limits
from refobjects.protocol.clocks import Vector
from refobjects.store.store import Store
from refobjects.sync.relay import publishing
from refobjects.sync.relay.items import Complaint, Full, Item, Medium, Parcel, Summary, new_tag
from refobjects.sync.relay.publishing import Ahead, Gap
from refobjects.sync.relay.sharing import Claim, Queues, Shares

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
        blocked: Collection[int],
        wrote: Callable[[Item], None],
    ) -> None:
        self._database = database
        self._medium = medium
        self._items = dict.fromkeys(listed)
        self._sound = dict.fromkeys(sound)
        self._unsound = unsound
        self._ahead = ahead
        self._blocked = blocked
        self._queues: Queues | None = None
        self._wrote = wrote
        self._removals = 0
        with database.read() as store:
            self.header = publishing.describe(store, database.context, sound)
            self._needed = publishing.first_needed(store, self.header, ahead)
            self._gone = publishing.gone(store)
        self._me, self._digest = self.header.sender, publishing.digest(self.header)
        self._out = set(self.header.evicted) - {self._me}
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
            self._put(self._summary, data, self._least_needed)
        for complaint in self._complaints - self._items.keys():
            self._put(complaint, b"", self._least_needed)
        try:
            self._publish()
        except Full:
            self._fill_up(self._summary.size)
        self._remove_spent({self._me, *stalled})

    def unsent(self) -> Vector:
        """For each author, the last entry that the medium still lacks."""
        with self._database.read() as store:
            return {gap.author: gap.last for gap in self._gaps(store)}

    def remedy(self) -> str:
        """For a full medium. It names the members that it holds something for."""
        with self._database.read() as store:
            served = set(self._shares(store).served)
            names = partial(warnings.some, store.group)
            if not served:
                return "Give it more space, then sync again."
            blocked = served.intersection(self._blocked)
            return (
                f"What it holds makes way for the rest once {names(served)} can fetch that: "
                "sync there and here in turn, or give it more space. "
                + (f"First upgrade {names(blocked)}." if blocked else "Evict a lost member.")
            )

    def _gaps(self, store: Store) -> list[Gap]:
        held = publishing.usable(store, self._sound)
        return publishing.gaps(store, held, self._needed, self.header.vector)

    def _shares(self, store: Store) -> Shares:
        if self._queues is None:
            # One that has left nothing here may well get its entries by other means.
            fetching = {item.publisher for item in self._items}.difference(self._blocked)
            self._queues = Queues(store, self.header.vector, self._ahead, fetching)
        return self._queues.shares(store, self._sound)

    def _publish(self) -> None:
        """Publishes earliest first, until the room runs out."""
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
                made = publishing.parcel(store, self.header, gap, limits.PARCEL)
                if made and made[0].stop < gap.stop:
                    gaps.append(Gap(publishing.rank(store, gap.author, made[0].stop), gap.stop))
            if made:
                self._put(*made, self._latest_evicted)

    def _share_out(self, room: int) -> None:
        while True:
            with self._database.read() as store:
                shortest = self._shares(store).next
                if shortest is None:
                    return
                claim, gap = shortest
                made = publishing.parcel(store, self.header, gap, room)
            if made:
                claim = claim._replace(depth=claim.depth + made[0].size)
                self._put(*made, partial(self._least_needed, claim))

    def _fill_up(self, report: int) -> None:
        """Publishes ever smaller parcels, while a stand-in keeps room for the others' reports."""
        others = len(self.header.members) - len(self.header.evicted) - 1
        size = min(others * (report + _REPORT_ROOM), limits.PIECE)
        # It asks for no item, so if it is left behind, any release removes it at its next sync.
        stand_in = Complaint(self._me, new_tag(), size)
        self._complaints.add(stand_in)
        with suppress(Full):
            self._put(stand_in, os.urandom(size), self._least_needed)
        try:
            room = limits.PARCEL
            while True:
                try:
                    return self._share_out(room)
                except Full:
                    if room < publishing.SPAN_OVERHEAD:  # That was a single piece.
                        raise
                room //= _SHRINK
        finally:
            if stand_in in self._items:
                self._remove(stand_in)

    def _put(self, item: Item, data: bytes, spare: Callable[[], Parcel | None]) -> None:
        """Writes an item, if need be in place of the parcels that `spare` gives one by one."""
        freed = 0
        while True:
            try:
                self._medium.write(item, data)
                break
            except Full:
                if self._remove_spent(self.header.members):
                    continue
                parcel = spare() if freed < item.size + _SLACK else None
                if parcel is None:
                    raise
                self._remove(parcel)
                freed += parcel.size
        self._items[item] = self._sound[item] = None
        self._wrote(item)

    def _latest_evicted(self) -> Parcel | None:
        theirs = (i for i in self._items if isinstance(i, Parcel) and i.publisher in self._out)
        return max(theirs, key=lambda parcel: (parcel.time, parcel.start), default=None)

    def _least_needed(self, rival: Claim | None = None) -> Parcel | None:
        """The parcel with the worst claim of those that may go, unless that beats `rival`."""
        if evicted := self._latest_evicted():
            return evicted
        with self._database.read() as store:
            claims = self._shares(store).parcels
            taken = [
                parcel
                for parcel in publishing.usable(store, self._items)
                if parcel.stop <= publishing.wanted(self.header, parcel.author)
            ]
        if unclaimed := [parcel for parcel in taken if parcel not in claims]:
            return max(unclaimed, key=lambda parcel: (parcel.time, parcel.start))
        worse = [parcel for parcel in taken if rival is None or claims[parcel] > rival]
        return max(worse, key=claims.__getitem__, default=None)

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
