"""The further steps of a merging history, and what is checked after each."""

from collections import Counter
from contextlib import contextmanager

from refobjects import ObjectDeleted
from tests.simulator import view as views
from tests.simulator.devices import Device
from tests.simulator.ledger import Write
from tests.simulator.merging import apps, fields, trees
from tests.simulator.merging.apps import KINDS
from tests.simulator.merging.audit import MergingAudit, check_discarded
from tests.simulator.merging.ledger import MergingLedger
from tests.simulator.merging.program import MergingProgram
from tests.simulator.merging.transaction import MergingTransaction, Typist, claims, edits
from tests.simulator.merging.trash import Trash, all_recoverable, recoverable
from tests.simulator.models import spell
from tests.simulator.view import Violation
from tests.simulator.world import WHOLE, World

_FORMAT_2 = [
    """SELECT d.id FROM _ro_trash t JOIN _ro_deletion d ON d.number = t.deletion
    WHERE empty_author ISNULL""",
    """SELECT o.id, k.field FROM _ro_merged m JOIN _ro_object o ON o.number = m.object
    JOIN _ro_key k ON k.number = m.field""",
    "SELECT o.id FROM _ro_cycle c JOIN _ro_object o ON o.number = c.source",
]
_LISTS = "SELECT folder_id, id FROM note ORDER BY folder_position, id"


class MergingWorld(World):
    Program, Transaction, Ledger = MergingProgram, MergingTransaction, MergingLedger

    def __init__(self, seed=0, start=None, app=None, hubs="", old=""):
        self.trash = Trash(self)
        super().__init__(seed, start, app or apps.generate(), hubs, old)
        self.changes = Counter(w.subject for w in self.ledger.writes if KINDS.get(w.field) == "sum")
        """By object, how many amounts have been made up for its sum."""
        self.home = self.devices[0].look().group
        self._last_steps = 3

    @property
    def has_late_work(self):
        return self.troubled or any(level.lapsed for level in self.app.levels)

    @staticmethod
    def read(query, level, before):
        """A view also has the trashed deletions, the cells that have a state, and the lists."""
        view = views.read(query, level, before)
        [[(format,)]] = query(["SELECT count(*) FROM sqlite_master WHERE name = '_ro_trash'"])
        trashed, states, breaks = query(_FORMAT_2) if format else ((), (), ())
        view.trashed, view.states = {id for (id,) in trashed}, set(states)
        view.breaks = {(id, "parent") for (id,) in breaks if id in view.text}
        view.lists = {}
        for folder, note in query([_LISTS])[0] if "ordered" in level.features else ():
            view.lists.setdefault(bytes.fromhex(folder), []).append(bytes.fromhex(note))
        return view

    def audit(self, final):
        return MergingAudit(self, final)

    def inspect(self, device, before):
        view = device.view
        self.trash.check(device, before)
        if "acyclic" in view.level.features:
            listed = device.program.conflicts("cycle") if view.breaks else ()
            trees.check(view, {one.ids[0].bytes: one.candidates[0].bytes for one in listed})
        if not before or (view.values, view.seen) != (before.values, before.seen):
            self.audit(view).check_step()

    def wind_up(self, device):
        """All that is left in the trash is restored, or emptied."""
        self._last_steps -= 1
        if not device.look().trashed:
            return False
        for deletion in sorted(device.view.trashed) if self._last_steps > 0 else ():
            if deletion in device.look().trashed and self.rng.random() < 0.5:
                self.restore_deletion(device, deletion)
        self.empty(device)
        return True

    def restore_deletion(self, device, deletion):
        before, writes = device.look(), []
        if deletion in before.cancelled:
            return
        due = recoverable(before, deletion)
        told = ", ".join(sorted(map(spell, before.groups.get(deletion, ()))))
        self.tell(f"{device} restores {told}")
        if (deletion in device.program.trash()) != bool(due):
            raise Violation("trash() lists what can be restored", told)
        with self._writing(device, writes):
            try:
                device.program.restore(deletion)
            except ObjectDeleted:
                self.story[-1] += ": refused"
                if due:
                    raise Violation("what is in the trash can be restored", told) from None
                return
            after = device.peek()
            for id in due - after.text.keys():
                if not self.audit(after).twins[id]:
                    raise Violation("nothing is restored in part", f"{spell(id)} is not back")
            for cancelled in after.cancelled - before.cancelled:
                for id in sorted(before.groups.get(cancelled, ())):
                    shown = "shown" * (id in after.text)
                    writes.append(Write("restored", id, shown, id, named=(cancelled,)))
        if not due:
            raise Violation("what was seen emptied is not restored", told)

    def empty(self, device, *deletions):
        before = device.look()
        named = before.trashed.intersection(deletions or before.trashed)
        groups = [
            ", ".join(sorted(map(spell, before.groups.get(one, ())))) for one in sorted(named)
        ]
        self.tell(f"{device} empties {'; '.join(groups) or 'nothing'}")
        with self._writing(device, [Write("empty", b"", value=named)] if named else []):
            device.program.empty(deletions)
        if device.view.trashed != before.trashed - named:
            raise Violation("empty_trash() empties what it is given", "; ".join(groups))

    def upgrade(self, device, level):
        """A release that uses a feature ships with a library that has it."""
        if device.old and level is not device.level:
            self.update_library(device)
        super().upgrade(device, level)

    def set_ahead(self, device, seconds):
        self.tell(f"the clock of {device} goes {seconds / apps.DAY:.0f} days ahead")
        self.skews[device.name] = self.skews.get(device.name, 0) + seconds

    def _share_clock(self, *names):
        """Whoever opens a file does so by their own clock, which must then be its device's too."""
        if self.skews:
            self.skews |= dict.fromkeys(names, max(self.skews.get(name, 0) for name in names))

    def _before_opening(self, sponsor):
        """A newcomer writes to its sponsor's file, which may then have format 2."""
        if sponsor.old:
            self.update_library(sponsor)

    def visit(self, caller, peer):
        self._share_clock(caller.name, peer.name)
        super().visit(caller, peer)

    def join(self, sponsor, level=None):
        self._share_clock(sponsor.name, self.next_name)
        if sponsor.hub:
            self._before_opening(sponsor)
        return super().join(sponsor, level)

    def copy(self, original):
        self._share_clock(original.name, self.next_name)
        return super().copy(original)

    def restore(self, device, backup):
        self.trash.note_time(device, backup[0])
        super().restore(device, backup)

    def rejoin(self, device, sponsor):
        """What only the rejoiner had deleted, and could restore, can be restored afterwards."""
        self._before_opening(sponsor)
        old, group = device.look(), sponsor.look()
        if outcome := super().rejoin(device, sponsor):
            new, copied = device.look(), outcome.recreated | outcome.discarded
            lost = all_recoverable(old) - all_recoverable(new) - new.text.keys()
            for id in sorted(lost - {was.bytes for was in copied}):
                births = [write for write in self.ledger.values[id]["text"] if write.is_birth]
                own = births and not any(self.ledger.may_hold(group.seen, one) for one in births)
                if (own or id in group.text) and not self.audit(new).twins[id]:
                    raise Violation("a rejoin keeps what was in the trash", spell(id))
        return outcome

    def reopen(self, device):
        device.look()
        super().reopen(device)
        if not device.hub and "trash" in device.level.features:
            self.trash.check_expiry(device)

    def install(self, level):
        """A device that starts a group of its own."""
        device = Device(self, self._new_name(), level)
        self.tell(f"{device} starts apart, at {level.name}")
        device.program.found(device.path, device.models)
        self.devices.append(device.open())
        return device

    def hold(self, device, id, detached):
        super().hold(device, id, detached)
        view = device.view
        columns = view.level.slots(view.model[id])
        merging = [name for name in columns if KINDS.get(name) in view.level.features]
        device.loaded = {name: fields.shown(view, id, name) for name in merging}
        device.loaded_list = view.lists.get(id, [])

    def save_held(self, device):
        before = device.look()
        super().save_held(device)
        if device.view.cells != before.cells:
            raise Violation("a write is the difference from what was loaded", "a reference changed")

    def _edit_held(self, device, id):
        items, now = device.loaded_list, device.view.lists.get(id, ())
        if len(items) > 1 and (there := [at for at, one in enumerate(items) if one in now]):
            move = self.rng.choice(there), self.rng.randrange(len(items))
            return {"notes": move}, [Write("place", one, value=(id, [])) for one in items]
        if not device.loaded:
            values, writes = super()._edit_held(device, id)
            return values, writes + (claims(device.view, id) if id in device.view.text else [])
        values, writes = {}, []
        for name in self.rng.sample(sorted(device.loaded), min(2, len(device.loaded))):
            loaded = device.loaded[name]
            values[name] = Typist(self, self.rng).change(id, name, loaded, merges=True)
            if id in device.view.text and values[name] != loaded:
                writes += edits(device.view, id, name, loaded, values[name])
        return values, writes

    @contextmanager
    def _reporting(self, device):
        before = device.look()
        if not device.old:
            device.program.discarded = None
        yield
        if not device.old and (discarded := device.program.discarded) is not None:
            check_discarded(self, device, before, {id.bytes for _, id in discarded})

    def push(self, sender, receiver, limit=WHOLE):
        with self._reporting(receiver):
            return super().push(sender, receiver, limit)

    def deliver(self, message, receiver):
        with self._reporting(receiver):
            super().deliver(message, receiver)

    def sync(self, caller, peer, steps=None):
        if caller.old or peer.old:
            return super().sync(caller, peer, steps)
        with self._reporting(caller):
            done = super().sync(caller, peer, steps)
        if done:
            self.trash.check_expiry(caller)
        return done
