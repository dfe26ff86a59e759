"""The further operations of a transaction, each with what its user meant."""

import copy
from decimal import Decimal

from refobjects import WriteRefused
from tests.simulator.ledger import Write
from tests.simulator.merging import fields, lists, trees
from tests.simulator.merging.apps import KINDS, TRASHED
from tests.simulator.merging.ledger import Edit
from tests.simulator.models import spell
from tests.simulator.transaction import Transaction
from tests.simulator.view import Violation
from tests.simulator.world import Rejected

_PATHS = (("a",), ("b",), ("n", "x"), ("n", "y"))
_MOST_CHANGES = 27
"""Of one sum. A float holds no more exactly."""


class Typist:
    """Makes up new values, each unlike any other."""

    def __init__(self, world, rng):
        self._world = world
        self._rng = rng

    def change(self, id, column, loaded=None, merges=False):
        if column == "body":
            return self._text(loaded if merges else None)
        if column == "settings":
            return self._keys(copy.deepcopy(loaded or {}), 1 if loaded else 3)
        count = self._world.changes[self._world.ledger.first_id(id)]
        self._world.changes[self._world.ledger.first_id(id)] += 1
        amount = self._rng.choice((1, 1, -1)) * 3**count * (count < _MOST_CHANGES)
        return (loaded or 0) + (Decimal(amount) / 100 if column == "hours" else amount)

    def _text(self, loaded):
        """One that is written whole has only new words: it stands beside a concurrent edit."""
        rng = self._rng
        if loaded is None:
            return " ".join(self._word() for _ in range(4))
        pieces = loaded.split(" ")
        for _ in range(rng.choice((1, 1, 2))):
            at, gone = rng.randint(0, len(pieces)), rng.choice((0, 0, 1, 1, 2))
            pieces[at : at + gone] = [self._word() for _ in range(rng.randint(not gone, 2))]
        return " ".join(pieces)

    def _word(self):
        letter, ending = self._rng.choice("wwwé😀"), "\n" * (self._rng.random() < 0.15)
        return f"{letter}{self._world.mark()}{ending}"

    def _keys(self, settings, count):
        for *outer, key in self._rng.sample(_PATHS, count):
            if count == 1 and outer and self._rng.random() < 0.15 and settings.pop("n", None):
                continue
            inner = settings.setdefault("n", {}) if outer else settings
            if key in inner and self._rng.random() < 0.25:
                del inner[key]
            else:
                inner[key] = self._world.mark()
        return settings


def edits(view, id, column, loaded, value):
    """The writes that it means to give a column a value."""
    kind, level = KINDS[column], view.level
    merges = kind in level.features or ((id, column) in view.states and kind not in level.lapsed)
    return [Edit("edit", id, column, value, loaded=loaded, merges=merges), *claims(view, id)]


def claims(view, id):
    """An edit of a draft keeps it, as a merge keeps its survivor."""
    kept = view.model[id] == "draft" and "edits" in view.level.features
    return [Write("keep", id, value=id)] * kept


class MergingTransaction(Transaction):
    def create(self, model, id=None, code=None, **refs):
        id, typist = id or self.new_id(model), Typist(self._world, self._world.rng)
        values, writes = {}, []
        for name in self._level.slots(model):
            given = code if name == "code" else None
            if name in KINDS:
                values[name] = typist.change(id, name)
            else:
                values[name] = given or f"{name}{self._world.mark()}"
            writes.append((Edit if name in KINDS else Write)("create", id, name, values[name]))
        writes += [Write("assign", id, field, target) for field, target in refs.items()]
        told = [repr(value) for value in values.values()]
        told += [f"{field}={spell(target)}" for field, target in refs.items()]
        values |= {f"{field}_id": target for field, target in refs.items()}
        rows = [(model, id, values)]
        self._run(f"create {spell(id)}({', '.join(told)})", writes, "create", rows, self.bulk)
        return id

    def edit(self, id, column="text", value=None):
        if column in KINDS:
            return self._rewrite(id, column, value)
        kept = claims(self.view, id)
        value = super().edit(id, column, value)
        self.writes += kept
        return value

    def _rewrite(self, id, column, value):
        view, rng = self.view, self._world.rng
        model, loaded = view.model[id], fields.shown(view, id, column)
        if value is None:
            merges = KINDS[column] in self._level.features
            value = Typist(self._world, rng).change(id, column, loaded, merges)
        if value == loaded:
            return value
        told, writes = f"{spell(id)}.{column} = {value!r}", edits(view, id, column, loaded, value)
        if KINDS[column] == "sum" and not self.old and rng.random() < 0.3:
            self._run(told, writes, "increase", model, id, column, value - loaded, self.bulk)
        else:
            self._run(told, writes, "edit", model, id, {column: value}, self.bulk)
        now = fields.shown(self.view, id, column)
        if now != value and (column != "settings" or fields.leaves(now) != fields.leaves(value)):
            raise Violation("a write shows as it was written", f"{told} gives {now!r}")
        return value

    def assign(self, source, field, target):
        before = self.view
        closes = field == "parent" and trees.is_under(trees.parents(before), target, source)
        closes = closes and "acyclic" in self._level.features
        if (source, field) in before.breaks and target in before.refs[source, field] and target:
            return
        try:
            super().assign(source, field, target)
        except WriteRefused as refusal:
            if not closes:
                raise Violation(
                    "only a move that closes a cycle is refused", str(refusal)
                ) from None
            self._world.story[-1] += " refused"
            raise Rejected from None
        if closes:
            raise Violation("a move that closes a cycle is refused", spell(source))
        if field == "parent" and trees.parents(self.view).get(source) != target:
            raise Violation("a write shows as it was written", f"{spell(source)}.parent")
        for cell in before.breaks - {(source, field)}:  # It would come to light by this move.
            if self.view.refs[cell] == {None}:
                ref = self._level.references["folder", "parent"]
                self.writes += [
                    Write("assign", *cell),
                    *self._moves(cell[0], ref, before.refs[cell]),
                ]

    def place(self, note, folder, index, way="insert"):
        """Puts a note at an index of a folder's list."""
        before, writes = self.view, []
        expected = [id for id in before.lists.get(folder, ()) if id != note]
        expected.insert(index, note)
        if expected == before.lists.get(folder):
            return
        if (note, "folder", folder) not in before.cells:
            ref, left = self._level.references["note", "folder"], before.refs[note, "folder"]
            writes += [Write("assign", note, "folder", folder)]
            writes += self._moves(note, ref, left - {folder})
        was = before.lists.get(folder, [])
        if note in was and abs(was.index(note) - index) == 1:  # Either of the two may be moved.
            writes.append(Write("place", was[index], value=(folder, [])))
        writes.append(Write("place", note, value=(folder, expected)))
        told = f"{spell(folder)}.notes[{index}] is {spell(note)} ({way})"
        for items in self._run(told, writes, "place", note, folder, index, way):
            lists.check_once(items)
            if items != expected:
                raise Violation("a write shows as it was written", f"{told}: {lists.told(items)}")

    def _link(self, kind, sign, source, field, target, dropped):
        kept = claims(self.view, source)
        super()._link(kind, sign, source, field, target, dropped)
        self.writes += kept

    def delete(self, *named):
        models = {self.view.model[id] for id in named}
        super().delete(*named)
        return self._note_trash("trash" in self._level.features and not models.isdisjoint(TRASHED))

    def erase(self, id):
        """Deletes, and skips the trash."""
        before, told = self.view, f"delete {spell(id)} for good"
        self._run(told, [], "erase", [(before.model[id], id)])
        self._note_deletion(told, before, before.refs, (id,))
        return self._note_trash(False)

    def _note_trash(self, trashed):
        deletion = self.writes[-1]
        deletion.field = "trash" * trashed
        if trashed != (deletion.subject in self.view.trashed):
            raise Violation("a deletion goes to its model's trash", spell(deletion.named[0]))
        return deletion.subject
