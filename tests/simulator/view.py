"""One replica's rows as plain values, and what must hold of them after every step.

These checks use none of the product's queries.
"""

from collections import defaultdict
from functools import lru_cache

from tests.simulator.models import spell


class Violation(Exception):
    """A broken promise or invariant. `rule` says which."""

    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


@lru_cache(maxsize=64)
def _statements(tables, note, columns, label):
    cells = []
    for table in tables:
        model = table.key
        name = note if model == "note" else model
        plain = [*((c, c) for c in table.columns), *(columns if model == "note" else ())]
        cells += [f"SELECT id, 1, '{slot}', {column} FROM {name}" for column, slot in plain]
        for ref in table.references:
            ends = ("source_id", "target_id") if ref.many else ("id", f"{ref.key}_id")
            place = f"{name}_{ref.key}" if ref.many else name
            cells.append(
                f"SELECT {ends[0]}, 0, '{ref.key}', {ends[1]} FROM {place} WHERE {ends[1]} NOTNULL"
            )
        cells += ["SELECT id, 1, 'tally', tally FROM desk"] * (model == "desk")
    if label:
        text = "(SELECT text FROM label WHERE id = label_id)"
        cells.append(f"SELECT id, 1, 'label', {text} FROM {note}")
    reference = "source, field, target, author, counter"
    return [
        "SELECT group_id, member, dismissed FROM _ro_identity, _ro_state",
        "SELECT id, counter, hash, stable, cut ISNULL FROM _ro_member",
        "SELECT number, model, field FROM _ro_key",
        "SELECT number, id, model, author, counter FROM _ro_object",
        " UNION ALL ".join(cells),
        "SELECT id, cause NOTNULL FROM _ro_deletion",
        """SELECT d.id, h.object FROM _ro_deletion d JOIN _ro_hidden h ON h.deletion = d.number
        ORDER BY d.number""",
        f"SELECT {reference}, drop_author FROM _ro_inref",
        f"SELECT {reference} FROM _ro_outref",
        "SELECT id FROM label ORDER BY id" if label else "SELECT 1 WHERE 0",
    ]


class View:
    def __init__(self, level, group, me, dismissed, members):
        self.level = level
        self.group = group
        self.me = me
        self.vector = {id: counter for id, counter, *_ in members if counter}
        self.hashes = {id: hash for id, _, hash, *_ in members}
        self.seen = self.vector
        self.author = self.me
        """The vector and the member as the ledger counts them, which differs after a fork."""
        self.frontier = {id: stable for id, _, _, stable, _ in members if stable}
        self.members = {id for id, *_, active in members if active}
        self.active = self.me in self.members and not dismissed
        self.model = {}
        """By id, the model of each object, hidden ones included."""
        self.text = {}
        """By id, the `text` of each row in the application's tables."""
        self.values = {}
        """By (id, slot), all their plain columns."""
        self.cells = set()
        """The (source, field, target) references in the application's tables."""
        self.refs = defaultdict(set)
        """By (source, field), the targets of the outrefs."""
        self.breaks = set()
        """The (source, field) of the acyclic references that have a target, and show None."""
        self.labels = []
        self.pending = set()
        self.cancelled = set()
        self.groups = {}
        """By pending deletion, the objects that it hides."""
        self.unreferenced = set()
        """The numbers of the objects that have ever been stably unreferenced here."""

    @property
    def hidden(self):
        """The objects that are here but do not show."""
        return self.model.keys() - self.text.keys()

    @property
    def deleted(self):
        return set().union(*self.groups.values())

    def shared(self):
        """What replicas with the same entries agree on, whatever their revisions and purges."""
        refs = {key: targets for key, targets in self.refs.items() if key[0] in self.text}
        return self.text, refs, self.cancelled, self.members


def read(query, level, before):
    tables, columns = tuple(level.tables.values()), tuple(level.columns.items())
    statements = _statements(tables, level.note, columns, bool(level.label))
    [own], members, keys, objects, cells, deletions, hidings, inrefs, outrefs, labels = query(
        statements
    )
    view, keys = View(level, *own, members), {number: key for number, *key in keys}
    view.labels = [bytes.fromhex(id) for (id,) in labels]
    ids, settled = {0: None}, set()
    for number, id, model, author, counter in objects:
        ids[number] = id
        if table := level.tables.get(keys[model][0]):
            view.model[id] = table.key
            if table.lifetime == "referenced" and counter <= view.frontier.get(author, 0):
                settled.add(number)
    for id, plain, field, value in cells:
        if plain:
            view.values[bytes.fromhex(id), field] = value
        else:
            view.cells.add((bytes.fromhex(id), field, bytes.fromhex(value)))
    view.text = {id: value for (id, slot), value in view.values.items() if slot == "text"}
    for id, cancelled in deletions:
        (view.cancelled if cancelled else view.pending).add(id)
    for deletion, number in hidings:
        view.groups.setdefault(deletion, set()).add(ids[number])
    _read_references(view, ids, keys, inrefs, outrefs)
    referred = {row[2] for row in inrefs}
    view.unreferenced = settled - referred
    if before:
        for number in before.unreferenced & referred:
            raise Violation(
                "unreachable for good", f"{spell(ids.get(number))} is referred to again"
            )
        view.unreferenced |= before.unreferenced
        _compare(view, before)
    return view


def _read_references(view, ids, keys, inrefs, outrefs):
    references = view.level.references
    live = {row[:5] for row in inrefs if row[5] is None}
    for row in outrefs:
        if row[0] not in ids or row[2] not in ids:
            raise Violation("no dangling reference", f"the outref {row} names a purged object")
        source, (model, field), target = ids[row[0]], keys[row[1]], ids[row[2]]
        if target is not None and row not in live:
            raise Violation("an outref has its inref", describe(source, field, target))
        if field.startswith("label"):
            continue
        view.refs[source, field].add(target)
        if target is None:
            continue
        if view.model[source] != model or view.model[target] != references[model, field].target:
            raise Violation("a target has the right type", describe(source, field, target))
        if source in view.text and target not in view.text:
            raise Violation("no dangling reference", describe(source, field, target))
    view.refs.default_factory = None
    for source, field, target in view.cells:
        if source not in view.text or target not in view.text:
            raise Violation("no dangling reference", describe(source, field, target))
        if target not in view.refs.get((source, field), ()):
            raise Violation("a reference has its outref", describe(source, field, target))


def _compare(view, before):
    if any(view.frontier.get(a, 0) < counter for a, counter in before.frontier.items()):
        raise Violation("the frontier only grows", f"{before.frontier} to {view.frontier}")
    # A note from a revision without labels waits for its own, and so does all that refers to it.
    if view.level.label != "required":
        for id in sorted((view.hidden & before.text.keys()) - view.deleted):
            raise Violation("only a deletion hides an object", f"{spell(id)} is out of sight")
    if not before.cancelled <= view.cancelled:
        raise Violation("cancelled for good", "a cancelled deletion is gone or pending again")


def describe(source, field, target):
    return f"{spell(source)}.{field} -> {spell(target)}"


def cascading(view, refs):
    """The (child, parent) pairs that a deletion follows."""
    return {
        (source, target)
        for (source, field), targets in refs.items()
        if len(targets) == 1 and source in view.text and (source, field) not in view.breaks
        if view.level.references[view.model[source], field].on_delete == "cascade"
        for target in targets
    }


def cascade(edges, named):
    group = set(named)
    while more := {child for child, parent in edges if parent in group} - group:
        group |= more
    return group
