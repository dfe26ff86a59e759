"""The operations of a transaction. Each goes through the ORM, and notes what its user meant."""

from contextlib import contextmanager

from refobjects import (
    DuplicateValue,
    NotYetStable,
    RootObject,
    StillReferenced,
    Unreachable,
)
from tests.simulator.ledger import Write
from tests.simulator.models import COMPOSITE, object_id, spell
from tests.simulator.view import Violation, cascade, cascading

REFUSALS = (StillReferenced, NotYetStable, RootObject, Unreachable, DuplicateValue)


class Transaction:
    def __init__(self, world, device):
        self._world = world
        self._device = device
        self._level = device.level
        self._program = device.program
        self._view = self._before = device.look()
        self.writes = []
        self.bulk = False
        """Whether to write by statements, where one will do."""

    @property
    def view(self):
        if self._view is None:
            self._view = self._world.read(self._program.query, self._level, self._before)
        return self._view

    @property
    def old(self):
        return self._device.old

    def new_id(self, model):
        self._world.serial += 1
        return object_id(model, self._world.serial)

    def _run(self, told, writes, call, *arguments):
        self._world.story[-1] += f" {told}{' (bulk)' * self.bulk};"
        result = getattr(self._program, call)(*arguments)
        self.writes += writes
        self._view = None
        return result

    @contextmanager
    def savepoint(self, keep):
        count = len(self.writes)
        self._run("savepoint", [], "savepoint")
        yield
        self._run("release" if keep else "roll back", [], "end_savepoint", keep)
        if not keep:
            del self.writes[count:]

    def create(self, model, **refs):
        id = self.new_id(model)
        self.create_all([(model, id, refs)])
        return id

    def create_all(self, rows):
        """Creates (model, id, refs) objects at once. They may refer to each other."""
        made, writes, told, level = [], [], [], self._level
        for model, id, refs in rows:
            mark, slots = self._world.mark(), level.slots(model)
            values = {name: f"{name}{mark}" for name in slots}
            values["text"] = "new" if id == object_id(model, int.from_bytes(id[12:])) else f"{mark}"
            writes += [Write("create", id, slots[name], value) for name, value in values.items()]
            writes += [Write("assign", id, field, target) for field, target in refs.items()]
            values |= {f"{field}_id": target for field, target in refs.items()}
            if model == "note" and level.label:
                values["label_id"] = self._label(made)
            made.append((model, id, values))
            pairs = "".join(f", {field}={spell(target)}" for field, target in refs.items())
            told.append(f"{spell(id)}(#{mark}{pairs})")
        self._run(f"create {', '.join(told)}", writes, "create", made, self.bulk and len(made) == 1)

    def _label(self, made):
        if self.view.labels and self._world.rng.random() < 0.5:
            return self._world.rng.choice(self.view.labels)
        made.append(("label", self.new_id("label"), {"text": "own"}))
        return made[-1][1]

    def relabel(self):
        """Gives every note a new label, and deletes one of the others."""
        gone, new = self._world.rng.choice(self.view.labels), self.new_id("label")
        self._run("a new label", [], "create", [("label", new, {"text": "own"})], False)
        for id in sorted(self.view.text):
            if self._before.model.get(id, self.view.model[id]) == "note":
                self._program.link("assign", "note", id, "label", "label", new, False)
        self._run("delete a label", [Write("unlabel", b"")], "delete", [("label", gone)], False)

    def edit(self, id, column="text", value=None):
        """Returns the value. A composite's column is set along with the other, which may stay."""
        model, shown = self.view.model[id], self.view.values
        if value is None and column == "text":
            self._world.serial += 1
            value = f"edit {self._world.serial}"
        values = {column: value or f"{column}{self._world.mark()}"}
        if column in COMPOSITE:
            values = {name: shown[id, name] for name in COMPOSITE} | values
            if self._world.rng.random() < 0.3:
                values = {name: f"{name}{self._world.mark()}" for name in COMPOSITE}
        slots = self._level.slots(model)
        writes = [Write("edit", id, slots[name], value) for name, value in values.items()]
        told = ", ".join(f"{spell(id)}.{name} = {value!r}" for name, value in values.items())
        others = {v.lower() for (other, slot), v in shown.items() if slot == "code" and other != id}
        taken = column == "code" and value.lower() in others
        try:
            self._run(told, writes, "edit", model, id, values, self.bulk)
        except DuplicateValue:
            if not taken:
                raise Violation("only a new duplicate is refused", told) from None
            raise
        if taken:
            raise Violation("a new duplicate is refused", told)
        return values[column]

    def assign(self, source, field, target):
        if self.view.refs.get((source, field), {None}) != {target}:
            dropped = self.view.refs.get((source, field), set()) - {target}
            self._link("assign", "=", source, field, target, dropped)

    def add(self, source, field, target):
        if (source, field, target) not in self.view.cells:
            self._link("add", "+=", source, field, target, set())

    def remove(self, source, field, target):
        self._link("remove", "-=", source, field, target, {target})

    def _link(self, kind, sign, source, field, target, dropped):
        model = self.view.model[source]
        ref, told = (
            self._level.references[model, field],
            f"{spell(source)}.{field} {sign} {spell(target)}",
        )
        writes = [Write(kind, source, field, target), *self._moves(source, ref, dropped)]
        self._run(told, writes, "link", kind, model, source, field, ref.target, target, self.bulk)

    def _moves(self, source, ref, dropped):
        if ref.on_delete != "cascade":
            return []
        kind = "old move" if self.old else "move"
        return [Write(kind, source, value=parent) for parent in sorted(dropped - {None})]

    def delete(self, *named):
        """Returns the deletion's id."""
        before, pairs = self.view, [(self.view.model[id], id) for id in named]
        bulk = self.bulk and len({model for model, _ in pairs}) == 1
        told = f"delete {', '.join(map(spell, named))}"
        self._run(told, [], "delete", pairs, bulk)
        return self._note_deletion(told, before, before.refs, named)

    def merge(self, gone, kept):
        before, writes = self.view, [Write("keep", kept, value=kept)]
        refs = dict(before.refs)
        for (source, field), targets in before.refs.items():
            if gone in targets and source in before.text and source != gone:
                ref = self._level.references[before.model[source], field]
                refs[source, field] = targets - {gone} | {kept}
                writes += self._moves(source, ref, {gone})
                writes.append(Write("remove", source, field, gone))
                if kept not in targets or ref.many:
                    writes.append(Write("add", source, field, kept))
        told = f"merge {spell(gone)} into {spell(kept)}"
        self._run(told, writes, "merge", before.model[gone], gone, kept)
        for (source, field), targets in refs.items():
            now = self.view.refs.get((source, field), set())
            if source in self.view.text and targets - self.view.deleted != now:
                raise Violation("a merge moves only its own referrers", f"{spell(source)}.{field}")
        self._note_deletion(told, before, refs, [gone])

    def _note_deletion(self, told, before, refs, named):
        edges = cascading(before, refs)
        group = cascade(edges, named)
        if before.text.keys() - self.view.text.keys() != group:
            raise Violation("a deletion hides its cascade, and no more", told)
        certain = all(self._level.tables[before.model[id]].lifetime == "referenced" for id in group)
        (id,) = self.view.pending - before.pending
        deletion = Write(
            "collect" if certain else "delete", id, "", group, named=named, edges=edges
        )
        cause = None if self.old else deletion  # Release 1 keeps no record to put back from.
        for (source, field), targets in refs.items():
            for target in sorted(targets & group) if source in self.view.text else ():
                if self._level.references[before.model[source], field].on_delete != "set_null":
                    raise Violation("a referrer refuses a deletion", f"{told}; {spell(source)}")
                self.writes.append(Write("remove", source, field, target, cause=cause))
        self.writes.append(deletion)
        return id
