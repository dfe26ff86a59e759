"""The further events of a merging history."""

from tests.simulator.merging import operations
from tests.simulator.merging.apps import DAY, KINDS
from tests.simulator.player import MOST_DEVICES, Player


class MergingPlayer(Player):
    operations = operations

    def race(self, device, peers, others):
        """One device deletes what another edits or refers to; or they nest folders both ways."""
        rival = next((other for other in others if other.look().active), None)
        if rival is None:
            return False
        shown = device.view.text.keys()
        folders = sorted(id for id in shown if device.view.model[id] == "folder")
        if len(folders) > 1 and self.rng.random() < 0.3:
            pair = self.rng.sample(folders, 2)
            self._commit(device, operations.nest, *pair)
            self._commit(rival, operations.nest, *reversed(pair))
            return None
        self._commit(device, operations.delete)
        if gone := sorted((shown - device.view.text.keys()) & rival.view.text.keys()):
            operation = self.rng.choice((operations.edit, operations.edit, operations.refer))
            self._commit(rival, operation, self.rng.choice(gone))

    def rewrite(self, device, peers, others):
        """Two devices edit one field, or one list."""
        if device.view.lists and self.rng.random() < 0.3:
            folder = self.rng.choice(sorted(device.view.lists))
            for side in (device, *others[:1]):
                self._commit(side, operations.place, folder)
            return None
        cells = sorted(cell for cell in device.view.values if cell[1] in KINDS)
        if not cells:
            return False
        cell = self.rng.choice(cells)
        for side in (device, *others[:1]):
            if cell in side.look().values:
                self._commit(side, lambda transaction, _: transaction.edit(*cell))

    def rummage(self, device, peers, others):
        """Restores or empties a deletion. Another device may do either at the same time."""
        able = [d for d in (device, *others) if d.look().active and not d.old]
        knowing = [d for d in able if d.view.trashed] or [d for d in able if d.view.pending]
        if not knowing:
            return self._commit(device, operations.delete)
        view = knowing[0].view
        choice = view.trashed if view.trashed and self.rng.random() < 0.8 else view.pending
        deletion = self.rng.choice(sorted(choice))
        for side in knowing[: self.rng.choice((1, 2, 2))]:
            if deletion in side.look().pending:
                for _ in range(self.rng.choice((1, 1, 1, 2))):
                    if self.rng.random() < 0.5:
                        self.world.restore_deletion(side, deletion)
                    else:
                        self.world.empty(side, *[deletion] * (self.rng.random() < 0.8))

    def wait(self, device, peers, others):
        self.world.set_ahead(device, self.rng.choice((20, 40)) * DAY)
        if peers and self.rng.random() < 0.5:
            self.world.sync(device, peers[0])
        else:
            self.world.reopen(device)

    def hold(self, device, peers, others):
        ids = sorted(id for id, column in device.view.values if column == "body")
        ids += sorted(id for id, items in device.view.lists.items() if len(items) > 1)
        if device.hub or device.old or not ids:
            return False
        id = self.rng.choice(ids)
        self.world.hold(device, id, detached=self.rng.random() < 0.5)
        if peers and id in peers[0].look().text and self.rng.random() < 0.7:
            if id not in device.view.lists:
                self._commit(peers[0], operations.edit, id)
            elif (item := self.rng.choice(device.view.lists[id])) in peers[0].view.text:
                rivals = [(operations.place, id), (operations.delete, item), (operations.refer,)]
                self._commit(peers[0], *self.rng.choice(rivals))
            self.world.push(peers[0], device)

    def install(self, device, peers, others):
        """An app is used alone, and perhaps on a second device."""
        if len(self.world.devices) >= MOST_DEVICES:
            return False
        group = [self.world.install(self.rng.choice(self.world.app.levels))]
        self._commit(group[0], operations.several)
        if len(self.world.devices) < MOST_DEVICES and self.rng.random() < 0.5:
            group.append(self.world.join(group[0]))
            self._commit(self.rng.choice(group), operations.several)

    def link(self, device, peers, others):
        """A device merges into the group that the history began with."""
        home = [d for d in self.world.devices if d.look().group == self.world.home]
        apart = [d for d in self.world.devices if d not in home]
        if not apart:
            return self.install(device, peers, others)
        if not (sponsors := [d for d in home if d.view.active]):
            return False
        self.world.rejoin(self.rng.choice(apart), self.rng.choice(sponsors))
