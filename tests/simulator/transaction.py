"""The operations of a transaction. Each calls the product's generator, and notes what it wrote."""

from refobjects.errors import NotYetStable, RootObject, StillReferenced, Unreachable
from refobjects.generators import delete_generator, edits
from refobjects.protocol.ids import NIL
from tests.simulator import view
from tests.simulator.ledger import Span, Write
from tests.simulator.models import REFERENCES, TABLES, object_id, spell
from tests.simulator.view import Violation

REFUSALS = (StillReferenced, NotYetStable, RootObject, Unreachable)
_GROUPS = """
    SELECT d.id, o.id FROM _ro_deletion d JOIN _ro_hidden h ON h.deletion = d.number
    JOIN _ro_object o ON o.number = h.object ORDER BY d.number"""


class Transaction:
    def __init__(self, world, device, writer, before):
        self._world = world
        self._device = device
        self._writer = writer
        self._view = self._before = before
        self.writes = []

    @property
    def view(self):
        if self._view is None:
            self._view = view.read(self._writer.store, self._device.keys, self._before)
        return self._view

    def new_id(self, model):
        self._world.serial += 1
        return object_id(model, self._world.serial)

    def _run(self, told, writes, generator, *arguments):
        writer, me = self._writer, self._before.author
        self._world.story[-1] += f" {told};"
        first, unchanged = writer.next_counter(), writer.savepoint()
        result = generator(writer, *arguments)
        if writer.savepoint() != unchanged:
            last = writer.next_counter() - (writer.delivery == "causal")
            self._stamp = Span(me, first, last), {**self._before.seen, me: first}
            self._note(writes)
            self._view = None
        return result

    def _note(self, writes):
        for write in writes:
            write.span, write.past = self._stamp
        self.writes += writes

    def create(self, model, **refs):
        id = self.new_id(model)
        self.create_all([(model, id, refs)])
        return id

    def create_all(self, rows):
        """Creates (model, id, refs) objects at once. They may refer to each other."""
        batches, writes, told = {}, [], []
        for model, id, refs in rows:
            columns = {ref.key: [] for ref in TABLES[model].refs}
            batch = batches.setdefault(model, edits.NewRows(model, [], {"text": []}, columns))
            batch.ids.append(id)
            batch.values["text"].append("new")
            for field, column in batch.refs.items():
                column.append(refs.get(field, NIL))
            writes.append(Write("create", id, "text", "new"))
            writes += [Write("assign", id, field, target) for field, target in refs.items()]
            told.append(f"{spell(id)}({', '.join(f'{f}={spell(t)}' for f, t in refs.items())})")
        self._run(f"create {', '.join(told)}", writes, edits.create, list(batches.values()))

    def edit(self, id):
        self._world.serial += 1
        text = f"edit {self._world.serial}"
        told, write = f"{spell(id)}.text = {text!r}", Write("edit", id, "text", text)
        self._run(told, [write], edits.update, self.view.model[id], "text", [id], [text])
        return text

    def assign(self, source, field, target):
        self._link("assign", "=", source, field, target)

    def add(self, source, field, target):
        self._link("add", "+=", source, field, target)

    def remove(self, source, field, target):
        self._link("remove", "-=", source, field, target)

    def _link(self, kind, sign, source, field, target):
        told = f"{spell(source)}.{field} {sign} {spell(target)}"
        write, pairs = Write(kind, source, field, target), [(source, target or NIL)]
        self._run(told, [write], getattr(edits, kind), self.view.model[source], field, pairs)

    def delete(self, *named):
        """Returns the deletion's id."""
        before = self.view
        group = cascade(before, named)
        inward = [
            (source, field, target)
            for (source, field), targets in before.refs.items()
            if source in before.text and source not in group
            for target in sorted(targets & group)
        ]
        told = f"delete {', '.join(map(spell, named))}"
        id, _ = self._run(
            told, [], delete_generator.delete, [(before.model[id], id) for id in named]
        )
        if before.text.keys() - self.view.text.keys() != group:
            raise Violation("a deletion hides its cascade, and no more", told)
        for source, field, _ in inward:
            if REFERENCES[before.model[source], field].on_delete != "set_null":
                raise Violation("a referrer refuses a deletion", f"{told}; {spell(source)}.{field}")
        certain = all(TABLES[before.model[id]].lifetime == "referenced" for id in group)
        self._note([Write("remove", *reference) for reference in inward])
        self._note([Write("collect" if certain else "delete", id, value=group)])
        return id

    def collect(self):
        before = self.view
        count = self._run("collect", [], delete_generator.collect)
        groups = {}
        for deletion, id in self._writer.store.db.execute(_GROUPS):
            if deletion not in before.pending:
                groups.setdefault(deletion, set()).add(id)
        for deletion, group in groups.items():
            shown = group & before.text.keys()
            if any(TABLES[before.model[id]].lifetime != "referenced" for id in shown):
                raise Violation("collect() takes only garbage", ", ".join(map(spell, shown)))
            self._note([Write("collect" if shown else "sweep", deletion, value=group)])
        self._world.story[-1] += "".join(
            f" took {spell(id)};" for group in groups.values() for id in sorted(group)
        )
        return count


def cascade(view, named):
    group, size = set(named), 0
    while size != len(group):
        size = len(group)
        for (source, field), targets in view.refs.items():
            follows = len(targets) == 1 and targets <= group and source in view.text
            if follows and REFERENCES[view.model[source], field].on_delete == "cascade":
                group.add(source)
    return group
