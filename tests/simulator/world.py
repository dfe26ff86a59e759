"""A group of devices, the steps that they can take, and the healing that ends a history."""

import random
from contextlib import contextmanager, suppress

from refobjects.engine import forks, inbox, outbox
from refobjects.errors import BadMessage, NotAMember, ReplicaForked
from refobjects.inspection.checker import check
from refobjects.membership import admissions, departures, snapshot
from refobjects.membership.admissions import Application
from refobjects.membership.identities import Identity
from refobjects.membership.rejoin import rejoin
from refobjects.protocol import limits
from refobjects.protocol.clocks import covers
from refobjects.protocol.ids import MEMBER_BITS
from refobjects.sync import exchange
from tests.simulator import devices
from tests.simulator.audit import Audit
from tests.simulator.branches import Branches
from tests.simulator.devices import Device
from tests.simulator.ledger import Ledger
from tests.simulator.transaction import REFUSALS, Transaction
from tests.simulator.view import Violation

_ROUNDS = 12
_LEFTOVERS = " UNION ALL ".join(
    f"SELECT '{rows}' FROM {rows}"
    for rows in (
        "_ro_log",
        "_ro_held WHERE author IN (SELECT id FROM _ro_member WHERE cut ISNULL)",
        "_ro_hidden",
        "_ro_parked",
        "_ro_reliance",
        "_ro_object WHERE NOT shown",
        "_ro_deletion WHERE cause ISNULL",
        "_ro_inref WHERE drop_author NOTNULL OR loose NOTNULL",
    )
)


class Cut(Exception):
    """The connection broke."""


class World:
    """Each step is checked as it is taken, and told in `story`."""

    def __init__(self, seed=0, start=None):
        self.rng = random.Random(seed)
        self.story = []
        self.in_flight = []
        self.skews = {}
        self.branches = Branches()
        self.troubled = False
        """Whether anyone has been evicted, so that a refusal to sync can be right."""
        self.time, self.serial, writes, files = start or (1e9, 0, (), {"A": devices.founder()})
        self.ledger = Ledger(writes)
        self.devices = [self._device(name, rows) for name, rows in files.items()]
        self.named = len(files)

    def freeze(self):
        """A `start` for other worlds."""
        files = {device.name: devices.dump(device.db) for device in self.devices}
        return self.time, self.serial, self.ledger.writes, files

    def close(self):
        while self.devices:
            self.devices.pop().release()

    def _device(self, name, rows):
        def now():
            return self.time + self.skews.get(name, 0)

        return Device(name, rows, now, self.rng, self.branches)

    def _new_name(self):
        self.named += 1
        return chr(ord("A") + self.named - 1)

    def tell(self, line):
        self.time += 0.01
        self.story.append(line)

    @contextmanager
    def write(self, device, delivery="atomic"):
        self.tell(f"{device} commits{', pure causal' * (delivery == 'causal')}:")
        before = device.look()
        try:
            with device.database.write(delivery) as writer:
                transaction = Transaction(self, device, writer, before)
                yield transaction
        except REFUSALS as refusal:
            self.story[-1] += f" refused ({type(refusal).__name__})"
            raise
        self.ledger.record(transaction.writes)
        device.look()

    @contextmanager
    def _talking(self, *sides):
        try:
            yield
        except (NotAMember, ReplicaForked, BadMessage) as refusal:
            # An entry that builds on the other version of a forked chain may make no sense here.
            if not (self.branches.count or (self.troubled and isinstance(refusal, NotAMember))):
                raise
            self.story[-1] += f": refused ({type(refusal).__name__})"
        for device in sides:
            device.look()

    def post(self, sender, receiver, limit=limits.ROUND):
        """Writes what `receiver` lacks. The message may arrive at any time, anywhere, or never."""
        self.tell(f"{sender} writes message {len(self.in_flight)} for {receiver}{_part(limit)}")
        with self._talking():
            summary = exchange.compose(receiver.database).data
            data = exchange.changes(sender.database, summary, limit)
            self.in_flight.append((sender.look().me, data))
            return len(self.in_flight) - 1

    def deliver(self, message, receiver):
        author, data = self.in_flight[message]
        if author != receiver.look().me:
            self.tell(f"{receiver} gets message {message}")
            with self._talking(receiver):
                exchange.apply(receiver.database, data)

    def deliver_cut(self, message, receiver, share):
        self.tell(f"{receiver} gets part of message {message}")
        data, before = self.in_flight[message][1], receiver.db.total_changes
        with suppress(BadMessage):
            exchange.apply(receiver.database, data[: int(len(data) * share)])
            raise Violation("a cut message is refused", "it was accepted")
        if receiver.db.total_changes != before:
            raise Violation("a cut message is refused", "it changed the replica")

    def push(self, sender, receiver, limit=limits.ROUND):
        """One way: `receiver` hears from `sender`. Returns whether it took the message."""
        self.tell(f"{sender} -> {receiver}{_part(limit)}")
        with self._talking(receiver):
            with receiver.database.read() as store:
                header = outbox.own_header(store, receiver.database.context)
            if self.branches.count:  # The side that is ahead is the one that can see a fork.
                with sender.database.read() as store:
                    forks.examine(store, header)
            inbox.receive(receiver.database, exchange.compose(sender.database, header, limit).data)
            return receiver.look().active
        return False

    def sync(self, caller, peer, cut_after=None):
        """Both ways. Returns whether it ran to its end."""
        self.tell(f"{caller} <-> {peer}{f', cut after {cut_after}' if cut_after else ''}")
        hops = iter(range(cut_after or 1000))

        def hop(data):
            if next(hops, None) is None:
                raise Cut
            return data

        def send(data):
            caller.look()
            answer = exchange.respond(peer.database, hop(data))
            peer.look()
            return hop(answer)

        with self._talking(caller, peer), suppress(Cut):
            exchange.run(caller.database, send)
            return True
        return False

    def _newcomer(self, sponsor, name, **former):
        identity = Identity(self.rng.randrange(1, 1 << MEMBER_BITS), self.rng.randbytes(32))
        application = Application(identity.member, name, identity.credential, **former)
        with sponsor.database.write() as writer:
            admissions.admit(writer, application)
            admissions.confirm(writer.store, identity.member)
        sponsor.look()
        device = self._device(name, sponsor.snapshot())
        snapshot.take_over(device.database, identity)
        return device

    def join(self, sponsor):
        name = self._new_name()
        self.tell(f"{name} joins through {sponsor}")
        self.devices.append(self._newcomer(sponsor, name))
        return self.devices[-1]

    def evict(self, device, evicted):
        self._evict(device, evicted.look().me, evicted.name)

    def _evict(self, device, member, name):
        self.tell(f"{device} evicts {name}")
        self.troubled = True
        with device.database.write() as writer:
            departures.evict(writer, writer.store.group.members[member])
        device.look()

    def leave(self, device):
        self.tell(f"{device} leaves")
        self.troubled = True
        with device.database.write() as writer:
            departures.leave(writer)
        device.look()

    def lose(self, device):
        self.tell(f"{device} is lost")
        self.devices.remove(device)
        device.release()

    def back_up(self, device):
        self.tell(f"{device} is backed up")
        return device.look(), devices.dump(device.db)

    def restore(self, device, backup):
        self.tell(f"{device} is restored from its backup")
        device.load(backup[1])
        device.branch = self.branches.fork(backup[0])

    def copy(self, device):
        name = self._new_name()
        self.tell(f"{name} is a copy of the file of {device}")
        self.devices.append(self._device(name, devices.dump(device.db)))
        self.devices[-1].branch = self.branches.fork(device.look())
        return self.devices[-1]

    def rejoin(self, device, sponsor):
        self.tell(f"{device} rejoins through {sponsor}")
        self.troubled = True
        old, place = device.look(), device.database.context.place
        fresh = self._newcomer(sponsor, device.name, former=old.me, place=place)
        try:
            outcome = rejoin(device.database, fresh.database)
        finally:
            fresh.release()
        device.forget()
        new = device.look()
        author = new.me if new.me in new.vector else sponsor.look().author
        self.ledger.replayed(old, new, (author, new.seen[author]), outcome)
        return outcome

    def heal(self):
        """Brings every device back, and checks the end. Returns deletions done and cancelled."""
        self.tell("healing:")
        for _ in range(_ROUNDS):
            members = [device for device in self.devices if device.look().active]
            if not members:
                return None
            if self._round(members[0]):
                return self._verify()
        raise Violation("liveness", f"the group is not at rest after {_ROUNDS} rounds")

    def _round(self, hub):
        """Lets every device exchange news with one. Returns whether all is settled."""
        spokes, refused = [device for device in self.devices if device is not hub], []
        for device in spokes:
            ours, theirs = device.look().seen, hub.look().seen
            unreported = ours == theirs and hub.view.vector != hub.view.frontier
            if (unreported or not covers(theirs, ours)) and not self.push(device, hub):
                refused.append(device)
        for device in spokes:
            if not hub.look().active:
                return False
            if device in refused or not (self._is_level(device, hub) or self.push(hub, device)):
                self._bring_back(device, hub)
        if not hub.look().active:
            return False
        for member in sorted(hub.view.members - {device.look().me for device in self.devices}):
            if member in hub.look().members:
                self._evict(hub, member, "a member that is gone")
        if hub.view.vector != hub.view.frontier:
            return False
        if hub.view.hidden:
            with self.write(hub) as transaction:
                if transaction.collect():
                    return False
        return all(self._is_level(device, hub) for device in spokes)

    def _bring_back(self, device, hub):
        if self.sync(device, hub) or not hub.look().active:
            return
        ours, theirs = device.look(), hub.view
        both_in = ours.active and {ours.me, theirs.me} <= ours.members & theirs.members
        if both_in and not self.branches.count:
            raise Violation("liveness", f"the members {device} and {hub} cannot sync")
        self.rejoin(device, hub)

    def _is_level(self, device, hub):
        ours, theirs = device.look(), hub.look()
        level = (ours.seen, ours.frontier) == (theirs.seen, theirs.frontier)
        return level and ours.active and ours.me in theirs.members

    def _verify(self):
        first = self.devices[0]
        for device in self.devices:
            if device.look().shared() != first.look().shared():
                raise Violation("convergence", f"{device} and {first} differ")
            for (rows,) in device.db.execute(_LEFTOVERS).fetchall():
                raise Violation("liveness", f"{device} still has rows in {rows}")
        device = self.rng.choice(self.devices)
        with device.database.read() as store:
            for problem in check.invariants(store):
                raise Violation("check()", f"{device}: {problem}")
        return Audit(self.ledger, first.view).run()


def _part(limit):
    return f", about {limit} bytes of it" if limit < limits.ROUND else ""
