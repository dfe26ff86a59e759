"""A short way to write a named history."""

from tests.simulator.healing import heal
from tests.simulator.world import World


class Actor:
    """A device. Any operation of `Transaction`, called on it, is a commit of its own."""

    def __init__(self, world, device, delivery="atomic"):
        self.world = world
        self.device = device
        self.delivery = delivery

    def __getattr__(self, operation):
        def commit(*arguments, **keywords):
            with self.world.write(self.device, self.delivery) as transaction:
                return getattr(transaction, operation)(*arguments, **keywords)

        return commit

    @property
    def view(self):
        return self.device.look()

    @property
    def database(self):
        return self.device.program.replica._database

    @property
    def causally(self):
        return Actor(self.world, self.device, "causal")

    def tells(self, *others):
        for other in others:
            self.world.push(self.device, other.device)

    def tells_in_part(self, other, entries):
        for _ in range(entries):
            self.world.push(self.device, other.device, limit=1)

    def admits(self):
        return Actor(self.world, self.world.join(self.device))

    def collect(self):
        return self.world.collect(self.device)

    def evicts(self, other):
        self.world.evict(self.device, other.device)

    def rejoins(self, sponsor):
        return self.world.rejoin(self.device, sponsor.device)

    def restores(self, deletion):
        self.world.restore_deletion(self.device, deletion)

    def empties(self, *deletions):
        self.world.empty(self.device, *deletions)

    def is_lost(self):
        self.world.lose(self.device)


class Stage(World):
    def heal(self):
        return heal(self)

    def cast(self, size):
        """Makes the group this large, and brings it to rest."""
        while len(self.devices) < size:
            self.join(self.devices[0])
        self.heal()
        return [Actor(self, device) for device in self.devices]
