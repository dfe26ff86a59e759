"""A group of devices, and the steps that they can take."""

import random
import re
import shutil
import sqlite3
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch
from uuid import UUID

from sqlalchemy.exc import DBAPIError

from refobjects import (
    BadMessage,
    NotAMember,
    ObjectDeleted,
    ReplicaForked,
    SchemaMismatch,
    StorageError,
    WriteRefused,
)
from refobjects.membership import rejoin as replaying
from tests.simulator import apps, local_sql, program, view
from tests.simulator.audit import Audit
from tests.simulator.branches import Branches
from tests.simulator.devices import Device
from tests.simulator.ledger import Ledger, Span, Write
from tests.simulator.models import is_chosen, spell
from tests.simulator.program import Cut, Outside
from tests.simulator.transaction import REFUSALS, Transaction
from tests.simulator.values import Column
from tests.simulator.view import Violation

WHOLE = 1 << 23
_YEAR = 3e7


class Rejected(Exception):
    """A device's own trigger or index, or a tree, refused one of its own writes."""


class World:
    """Each step is checked as it is taken, and told in `story`."""

    Program, Transaction, Ledger = program.Program, Transaction, Ledger
    read = staticmethod(view.read)

    def __init__(self, seed=0, start=None, app=None, hubs="", old=""):
        self.rng = random.Random(seed)
        Outside.rng.seed(f"library {seed}")
        self.app = app or apps.generate()
        self.story = [*self.app.story]
        self.story += [f"{name} is a hub" for name in hubs]
        self.story += [f"{name} runs release 1" for name in old]
        self.mixed = bool(old)
        self.in_flight = []
        self.skews = {}
        self.branches = Branches()
        self.troubled = False
        """Whether anyone has been evicted, so that a refusal to sync can be right."""
        self.converted_in_place = False
        """Whether release 1 has run a revision. Older apps then see what they should not."""
        self._last_runs = {}
        self.folder = apps.scratch_folder()
        self._cleanup = ExitStack()
        self._cleanup.callback(shutil.rmtree, self.folder)
        self._cleanup.enter_context(program.seeded())
        self.time, self.serial, self.marks, writes, files = start or (1.8e9, 0, 0, (), {"A": None})
        self.ledger = self.Ledger(writes)
        first = self.app.levels[0]
        self.devices = [Device(self, name, first, name in hubs, name in old) for name in files]
        for device in self.devices:
            if files[device.name]:
                device.load(files[device.name])
            else:
                device.program.found(device.path, device.models)
            device.open()
        self.named = len(files)

    def freeze(self):
        """A `start` for other worlds."""
        for device in self.devices:  # Whether it is an app's or a hub's is yet to be seen.
            device.db.execute("DELETE FROM _ro_local WHERE key = 'used'")
        files = {device.name: device.content() for device in self.devices}
        return self.time, self.serial, self.marks, self.ledger.writes, files

    def close(self):
        with self._cleanup:
            while self.devices:
                self.devices.pop().release()

    @property
    def has_late_work(self):
        """Whether a revision may have to run again, at an app's next start."""
        return self.troubled

    @property
    def next_name(self):
        return chr(ord("A") + self.named)

    def _new_name(self):
        name, self.named = self.next_name, self.named + 1
        return name

    def mark(self):
        """A number that makes a value unlike any other."""
        self.marks += 1
        return self.marks

    def clock(self, device):
        return self.time + self.skews.get(device.name, 0)

    def tell(self, line):
        self.time += 0.01
        self.story.append(line)

    def audit(self, final):
        return Audit(self.ledger, final, self.app.backfills, not self.skews)

    def wind_up(self, device):
        """Takes a last step in a group that is at rest, if one is left. Returns whether it did."""
        return False

    def inspect(self, device, before):
        """No app shows a value in another revision's shape, nor a stand-in for a converted one."""
        if device.hub or len(self.app.levels) == 1 or self.converted_in_place:
            return
        for (id, slot), value in device.view.values.items() - (
            before.values.items() if before else ()
        ):
            if slot not in device.level.columns.values():
                continue
            writes = self.ledger.family(id)
            if value in {one.value for one in Column(self.app.backfills, writes).candidates(slot)}:
                continue
            births = [write.level for write in writes["text"] if write.is_birth]
            ending = [level.revisions for level in self.app.levels if slot in level.ended]
            if value or (not device.passive and all(level in ending for level in births)):
                told = f"{device} shows {value!r} for {spell(id)}.{slot}"
                raise Violation("no app shows another revision's shape", told)

    @contextmanager
    def write(self, device, delivery="atomic"):
        self.tell(f"{device} commits{', pure causal' * (delivery == 'causal')}:")
        transaction, commit = self.Transaction(self, device), False
        with self._writing(device, transaction.writes):
            device.program.begin(delivery)
            try:
                yield transaction
                commit = True
            finally:
                device.program.end(commit)

    @contextmanager
    def _writing(self, device, writes):
        """Notes the writes of a commit in the ledger, if it goes through."""
        before = device.look()
        try:
            yield
        except REFUSALS as refusal:
            self.story[-1] += f" refused ({type(refusal).__name__})"
            raise
        except (DBAPIError, sqlite3.Error, StorageError) as error:
            # A trigger's RAISE(ROLLBACK) takes the savepoints along, and returning to one fails.
            own = not isinstance(error, StorageError) or isinstance(error.__context__, DBAPIError)
            if not (own and local_sql.is_present(device.db)):
                raise
            self.story[-1] += " rejected"
            raise Rejected from error
        [[(last,)]] = device.query([f"SELECT counter FROM _ro_member WHERE id = {before.me}"])
        span = Span(before.author, before.vector.get(before.me, 0) + 1, last)
        for write in writes:
            write.span, write.past = span, before.seen | {span.author: last}
            write.level = device.level.revisions
        self.ledger.record(writes)
        device.look()

    def collect(self, device):
        self.tell(f"{device} collects:")
        before, writes = device.look(), []
        with suppress(Rejected), self._writing(device, writes):
            count = device.program.call("collect")
            after = device.peek()
            gone = before.model.keys() - before.deleted - (after.model.keys() - after.deleted)
            for kind, group in (("sweep", gone & before.hidden), ("collect", gone - before.hidden)):
                found = [id for id, some in after.groups.items() if some == group]
                writes += [Write(kind, found[0] if found else b"", value=group)] if group else []
            self.story[-1] += "".join(f" took {spell(id)};" for id in sorted(gone))
            for id in gone - before.hidden:
                if device.level.tables[before.model[id]].lifetime != "referenced":
                    raise Violation("collect() takes only garbage", spell(id))
            return count

    def hold(self, device, id, detached):
        self.tell(f"{device} keeps {'a copy of' if detached else 'a session with'} {spell(id)}")
        device.program.hold(device.look().model[id], id, detached)
        device.held = id, self.ledger.lives(id, device.view.seen)

    def _edit_held(self, device, id):
        text = f"held {self.mark()}"
        return {"text": text}, [Write("edit", id, "text", text)]

    def save_held(self, device):
        (id, lives), now = device.held, device.look()
        values, writes = self._edit_held(device, id)
        told = ", ".join(f"{spell(id)}.{name} = {value!r}" for name, value in values.items())
        self.tell(f"{device} saves {told} through what it kept")
        there = id in now.text and not lives.isdisjoint(self.ledger.lives(id, now.seen))
        device.held = None
        try:
            with self._writing(device, writes):
                device.program.save_held(values)
        except ObjectDeleted:
            self.story[-1] += ": refused"
            if there:
                raise
        else:
            if not there:
                raise Violation("a write reaches only the object that it saw", spell(id))

    def tinker(self, device, hazard, in_session):
        self.tell(f"{device} gets {hazard}, {'in a session' if in_session else 'from outside'}")
        statements = local_sql.HAZARDS[hazard]
        try:
            if in_session:
                device.program.execute(statements)
            else:
                device.db.executescript(f"BEGIN; {'; '.join(statements)}; COMMIT")
        except (WriteRefused, DBAPIError, sqlite3.Error):
            device.db.rollback()
            self.story[-1] += ": refused"

    @contextmanager
    def _talking(self, *sides):
        try:
            yield
        except (NotAMember, ReplicaForked, BadMessage) as refusal:
            # An entry that builds on the other version of a forked chain may make no sense here.
            if not (self.branches.count or (self.troubled and isinstance(refusal, NotAMember))):
                raise
            self.story[-1] += f": refused ({type(refusal).__name__})"
        except SchemaMismatch as refusal:
            behind = [d for d in sides if d.old or (not d.hub and self.app.above(d.level))]
            if "upgrade" not in str(refusal).lower() or not behind or len(self.app.levels) == 1:
                raise
            self.story[-1] += ": told to upgrade"
            for device in behind:
                device.told_to_upgrade |= device.hub or not self.app.above(device.level)
        except (DBAPIError, sqlite3.Error) as error:
            raise Violation("no local SQL stops sync", str(error)) from error
        for device in sides:
            device.look()
            self._keep_up(device)

    def _keep_up(self, device):
        """Release 1 converts in place, so an older app that gets its values must not go on."""
        if self.converted_in_place and not device.hub and self.app.above(device.level):
            theirs = device.query(["SELECT revision FROM _ro_member"])[0]
            if any(name and name not in device.level.revisions for (name,) in theirs):
                self.upgrade(device, self.app.levels[-1])

    def post(self, sender, receiver, limit=WHOLE):
        """Writes what `receiver` lacks. The message may arrive at any time, anywhere, or never."""
        self.tell(f"{sender} writes message {len(self.in_flight)} for {receiver}{_part(limit)}")
        with self._talking():
            self.in_flight.append((sender.look(), _changes(sender, receiver, limit)))
            return len(self.in_flight) - 1

    def deliver(self, message, receiver):
        sender, data = self.in_flight[message]
        if sender.me != receiver.look().me and sender.group == receiver.view.group:
            self.tell(f"{receiver} gets message {message}")
            with self._talking(receiver):
                receiver.program.call("apply", data)

    def deliver_cut(self, message, receiver, share):
        self.tell(f"{receiver} gets part of message {message}")
        data, before = self.in_flight[message][1], receiver.look()
        with suppress(BadMessage):
            receiver.program.call("apply", data[: int(len(data) * share)])
            raise Violation("a cut message is refused", "it was accepted")
        if receiver.look() is not before:
            raise Violation("a cut message is refused", "it changed the replica")

    def push(self, sender, receiver, limit=WHOLE):
        """One way: `receiver` hears from `sender`. Returns whether it took the message."""
        self.tell(f"{sender} -> {receiver}{_part(limit)}")
        with self._talking(receiver):
            receiver.program.call("apply", _changes(sender, receiver, limit))
            return receiver.look().active
        return False

    def sync(self, caller, peer, steps=None):
        """Both ways. Returns whether it ran to its end."""
        if caller.old or peer.old:
            pairs = [(caller, peer), (peer, caller)] * (steps or 2)
            return all([self.push(*pair) for pair in pairs])  # noqa: C419
        self.tell(f"{caller} <-> {peer}{f', cut after {steps}' if steps else ''}")
        done = False
        with self._talking(caller, peer), suppress(Cut):
            other = peer.program
            caller.program.sync(other, steps)
            done = True
        return done

    def visit(self, caller, peer):
        """Syncs with a device's file, as the command line does: without that one's models."""
        self.tell(f"{caller} <-> the file of {peer}")
        peer.passive = True
        with self._talking(caller, peer):
            caller.program.sync(peer.path)

    def reopen(self, device):
        self.tell(f"{device} is opened again")
        self._start(device)

    def _start(self, device):
        try:
            device.open()
        except SchemaMismatch as refusal:
            if "upgrade" not in str(refusal) or not device.passive:
                raise
            self.upgrade(device, self.app.levels[-1])

    def upgrade(self, device, level):
        """What an app does at its start."""
        self.tell(f"{device} upgrades to {level.name}")
        self.converted_in_place |= device.old and level is not device.level
        device.open(with_models=False)
        try:
            device.program.call("upgrade", self.app.folder / level.name)
        except (NotAMember, SchemaMismatch) as refusal:
            if not (device.old and isinstance(refusal, NotAMember)):
                raise Violation("an app can always upgrade", str(refusal)) from refusal
            self.update_library(device)
            return self.upgrade(device, level)
        device.level = level
        self._start(device)
        device.look()
        self._keep_up(device)

    def update_library(self, device):
        self.tell(f"{device} moves on from release 1")
        device.update_library()
        self._start(device)

    def age(self, device):
        """A year passes, in which release 1 would see the device's app start 1,000 times."""
        self.time += _YEAR
        self.reopen(device)
        if device.hub or not device.look().text or not device.view.active:
            return
        with suppress(Rejected), self.write(device) as transaction:
            transaction.edit(min(device.view.text))
        self.tell(f"the group forgets all the runs of {device} but the last")
        self._last_runs[device.view.me] = device.view.vector[device.view.me]

    def join(self, sponsor, level=None):
        """Returns the newcomer, unless its app is too old for the group."""
        level, name = level or sponsor.level, self._new_name()
        if sponsor.old or self.converted_in_place:
            level = self.app.levels[-1] if sponsor.hub else sponsor.level
        self.tell(f"{name} joins through {sponsor}{f', at {level.name}' * (level.name != 'r1')}")
        device = Device(self, name, level)
        device.passive = sponsor.passive
        with self._talking_to(sponsor, device):
            if level is sponsor.level and not sponsor.hub:
                sponsor.program.clone(device.path)
            else:
                token = sponsor.program.invite()
                device.program.join(sponsor.path, token, device.path, device.models)
            self.devices.append(device)
            self._start(device)
            device.look()
            return device

    @contextmanager
    def _talking_to(self, sponsor, device):
        try:
            yield
        except SchemaMismatch as refusal:
            if "upgrade" not in str(refusal) or not self.app.above(device.level):
                raise
            self.story[-1] += ": told to upgrade"
            self.troubled = True
        except (DBAPIError, sqlite3.Error) as error:
            raise Violation("no local SQL stops sync", str(error)) from error
        finally:
            sponsor.look()

    def evict(self, device, evicted):
        self.evict_member(device, evicted.look().me, evicted.name)

    def evict_member(self, device, member, told):
        self.tell(f"{device} evicts {told}")
        self.troubled = True
        [names] = device.query(["SELECT id, name FROM _ro_member WHERE cut ISNULL"])
        name = dict(names)[member]
        shared = sum(other == name for _, other in names) > 1
        device.program.call("evict", f"{name}#{member:012x}" if shared else name)
        device.look()

    def leave(self, device):
        self.tell(f"{device} leaves")
        self.troubled = True
        device.program.call("leave")
        device.look()

    def lose(self, device):
        self.tell(f"{device} is lost")
        self.devices.remove(device)
        device.release()

    def back_up(self, device):
        self.tell(f"{device} is backed up")
        return device.look(), device.content()

    def restore(self, device, backup):
        self.tell(f"{device} is restored from its backup")
        self._fork(device, *backup)

    def copy(self, original):
        device = Device(self, self._new_name(), original.level, original.hub)
        device.passive = original.passive
        self.tell(f"{device} is a copy of the file of {original}")
        self.devices.append(device)
        self._fork(device, original.look(), original.content())
        return device

    def _fork(self, device, was, content):
        if device.old:
            device.update_library()
        device.load(content)
        device.level, device.branch = was.level, self.branches.fork(was)
        self._start(device)

    def rejoin(self, device, sponsor):
        """Returns what the replay did, unless the app is too old for the group."""
        if device.old:
            self.update_library(device)
        if self.converted_in_place and not device.hub and self.app.above(device.level):
            self.upgrade(device, self.app.levels[-1])
        apart = device.look().group != sponsor.look().group
        self.tell(f"{device} {'merges into' if apart else 'rejoins through'} {sponsor}")
        self.troubled = True
        if device.held and is_chosen(device.held[0]):
            device.held = None
        for member, start in self._last_runs.items():
            later = "EXISTS (SELECT 1 FROM _ro_run WHERE author = ? AND start = ?)"
            forget = f"DELETE FROM _ro_run WHERE author = ? AND start < ? AND {later}"
            sponsor.db.execute(forget, (member, start) * 2)
        old, replay, outcomes = device.look(), replaying.rejoin, []

        def replay_and_look(*arguments):
            outcomes.append(replay(*arguments))
            device.forget()
            new = device.peek()
            author = new.me if new.me in new.vector else sponsor.look().author
            self.story += [f"  skipped: {_spelled(line)}" for line in outcomes[0].skipped]
            self.story += [
                f"  {spell(now.bytes)} is {spell(was.bytes)} again"
                for was, now in outcomes[0].recreated.items()
            ]
            last = new.seen[author]
            span = Span(author, 1 if author == new.me else last, last)
            self.ledger.replayed(old, new, span, outcomes[0])
            return outcomes[0]

        with self._talking_to(sponsor, device), patch.object(replaying, "rejoin", replay_and_look):
            sponsor.passive |= sponsor.old
            peer = sponsor.path if sponsor.old else sponsor.program.replica
            device.program.call("merge_into" if apart else "rejoin", peer)
        device.look()
        self._keep_up(sponsor)
        return outcomes[0] if outcomes else None


def _changes(sender, receiver, limit):
    summary = receiver.program.call("summary")
    return sender.program.call("changes", summary, limit=limit)


def _spelled(text):
    return re.sub(r"[0-9a-f-]{36}", lambda id: spell(UUID(id[0]).bytes), text)


def _part(limit):
    return f", about {limit} bytes of it" if limit < WHOLE else ""
