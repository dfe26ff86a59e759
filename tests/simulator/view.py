"""One replica's rows as plain values, and what must hold of them after every step.

These checks use none of the product's queries.
"""

from collections import defaultdict

from tests.simulator.models import REFERENCES, SCHEMA, TABLES, spell


class Violation(Exception):
    """A broken promise or invariant. `rule` says which."""

    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


def _cells():
    for table in SCHEMA.tables:
        yield f"SELECT id, 'text', text FROM {table.name}"
        for ref in table.refs:
            yield f"SELECT id, '{ref.key}', {ref.place} FROM {table.name} WHERE {ref.place} NOTNULL"
        for ref in table.sets:
            yield f"SELECT source_id, '{ref.key}', target_id FROM {ref.place}"


_CELLS = " UNION ALL ".join(_cells())
_REFERENCE = "source, field, target, author, counter"


class View:
    def __init__(self, store):
        group = store.group
        self.me = group.me
        self.vector = dict(group.vector)
        self.hashes = {member.id: member.hash for member in group.members.values()}
        self.seen = self.vector
        self.author = self.me
        """The vector and the member as the ledger counts them, which differs after a fork."""
        self.frontier = dict(group.frontier)
        self.members = {member.id for member in group.members.values() if member.active}
        self.active = self.me in self.members and not store.state.dismissed
        self.model = {}
        """By id, the model of each object, hidden ones included."""
        self.text = {}
        """By id, the plain field of each row in the application's tables."""
        self.cells = set()
        """The (source, field, target) references in the application's tables."""
        self.refs = defaultdict(set)
        """By (source, field), the targets of the outrefs."""
        self.pending = set()
        self.cancelled = set()
        self.unreferenced = set()
        """The numbers of the objects that have ever been stably unreferenced here."""

    @property
    def hidden(self):
        """The objects that are here but do not show."""
        return self.model.keys() - self.text.keys()

    def shared(self):
        """What replicas with the same entries agree on, whatever they have purged."""
        refs = {key: targets for key, targets in self.refs.items() if key[0] in self.text}
        return self.text, self.cells, refs, self.cancelled, self.members


def keys(db):
    return {number: key for number, *key in db.execute("SELECT number, model, field FROM _ro_key")}


def read(store, keys, before):
    db, view = store.db, View(store)
    ids, settled = {0: None}, set()
    for number, id, model, author, counter in db.execute(
        "SELECT number, id, model, author, counter FROM _ro_object"
    ):
        ids[number] = id
        model = view.model[id] = keys[model][0]
        if TABLES[model].lifetime == "referenced" and counter <= view.frontier.get(author, 0):
            settled.add(number)
    for id, field, value in db.execute(_CELLS):
        if field == "text":
            view.text[bytes.fromhex(id)] = value
        else:
            view.cells.add((bytes.fromhex(id), field, bytes.fromhex(value)))
    for id, cancelled in db.execute("SELECT id, cause NOTNULL FROM _ro_deletion"):
        (view.cancelled if cancelled else view.pending).add(id)

    live, referred = set(), set()
    for row in db.execute(f"SELECT {_REFERENCE}, drop_author FROM _ro_inref"):
        referred.add(row[2])
        if row[5] is None:
            live.add(row[:5])
    for row in db.execute(f"SELECT {_REFERENCE} FROM _ro_outref"):
        if row[0] not in ids or row[2] not in ids:
            raise Violation("no dangling reference", f"the outref {row} names a purged object")
        source, (model, field), target = ids[row[0]], keys[row[1]], ids[row[2]]
        view.refs[source, field].add(target)
        if target is None:
            continue
        if row not in live:
            raise Violation("an outref has its inref", describe(source, field, target))
        if view.model[source] != model or view.model[target] != REFERENCES[model, field].target:
            raise Violation("a target has the right type", describe(source, field, target))
        if source in view.text and target not in view.text:
            raise Violation("no dangling reference", describe(source, field, target))
    view.refs.default_factory = None
    for source, field, target in view.cells:
        if source not in view.text or target not in view.text:
            raise Violation("no dangling reference", describe(source, field, target))
        if target not in view.refs.get((source, field), ()):
            raise Violation("a reference has its outref", describe(source, field, target))

    view.unreferenced = settled - referred
    if before:
        for number in before.unreferenced & referred:
            raise Violation(
                "unreachable for good", f"{spell(ids.get(number))} is referred to again"
            )
        view.unreferenced |= before.unreferenced
        if any(view.frontier.get(a, 0) < counter for a, counter in before.frontier.items()):
            raise Violation("the frontier only grows", f"{before.frontier} to {view.frontier}")
        if vanished := view.hidden & before.text.keys():
            query = "SELECT id FROM _ro_hidden JOIN _ro_object ON number = object"
            for id in sorted(vanished - {id for (id,) in db.execute(query)}):
                raise Violation("only a deletion hides an object", f"{spell(id)} is out of sight")
        if not before.cancelled <= view.cancelled:
            raise Violation("cancelled for good", "a cancelled deletion is gone or pending again")
    return view


def describe(source, field, target):
    return f"{spell(source)}.{field} -> {spell(target)}"
