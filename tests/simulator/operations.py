"""Random operations on the objects that a transaction can see."""

from tests.simulator.models import COMPOSITE, REFERENCES, TABLES, chosen_id
from tests.simulator.view import cascade, cascading


def furnish(transaction):
    folder = transaction.create("folder")
    transaction.create("folder", parent=folder)
    blob, tag = transaction.new_id("blob"), transaction.new_id("tag")
    transaction.create_all([("blob", blob, {}), ("tag", tag, {"twin": tag})])
    transaction.create("desk", blob=transaction.create("blob"))
    note = transaction.create("note", folder=folder, blob=blob)
    transaction.create("note", folder=transaction.create("folder"), see=note)


def several(transaction, rng):
    several_of(transaction, rng, _WEIGHTED)


def several_of(transaction, rng, weighted):
    for operation in rng.choices(*weighted, k=rng.choice((1, 1, 1, 2, 3))):
        transaction.bulk = rng.random() < 0.2
        if rng.random() < 0.08:
            with transaction.savepoint(keep=rng.random() < 0.4):
                operation(transaction, rng)
        else:
            operation(transaction, rng)


def pick(view, rng, model=None):
    some = sorted(id for id in view.text if model in (None, view.model[id]))
    return rng.choice(some) if some else None


def create(transaction, rng, model=None, id=None, **given):
    """Creates an object and, at times, its targets, which may then refer back to it."""
    view, rows = transaction.view, []

    def add(model, refs, id=None):
        id = id or transaction.new_id(model)
        rows.append((model, id, refs))
        for ref in TABLES[model].refs:
            if ref.key not in refs and (ref.required or rng.random() < 0.3):
                new = [row[1] for row in rows if row[0] == ref.target]
                old = pick(view, rng, ref.target)
                if len(rows) < 3 and rng.random() < 0.3:
                    refs[ref.key] = add(ref.target, {})
                elif new and (not old or rng.random() < 0.5):
                    refs[ref.key] = rng.choice(new)
                else:
                    refs[ref.key] = old or add(ref.target, {})
        return id

    id = add(model or rng.choice(("folder", "note", "note", "tag", "blob", "blob")), given, id)
    transaction.create_all(rows)
    return id


def edit(transaction, rng, model=None):
    view = transaction.view
    if id := pick(view, rng, model) or pick(view, rng):
        column = rng.choice(list(view.level.slots(view.model[id])))
        if transaction.old and column in (*COMPOSITE, "code"):
            return create(transaction, rng)
        if (
            column == "code"
            and view.values[id, column].lower() != (code := rng.choice("xXy")).lower()
        ):
            transaction.edit(id, column, code)
        else:
            transaction.edit(id, "text" if column == "code" else column)


def revisit(transaction, rng, id):
    transaction.edit(id)
    if rng.random() < 0.6:
        transaction.delete(id)


def annotate(transaction, rng):
    """Writes what revisions work on."""
    view = transaction.view
    if view.labels and rng.random() < 0.25:
        transaction.relabel()
    elif (note := pick(view, rng, "note")) and rng.random() < 0.7:
        transaction.edit(note, rng.choice(list(view.level.columns)))
    else:
        create(transaction, rng, "note")


def choose(transaction, rng):
    """Creates, edits or deletes one of the two objects whose ids every device knows."""
    view, model = transaction.view, rng.choice(("note", "note", "folder"))
    id = chosen_id(model, 1)
    if id in view.text and rng.random() < 0.5:
        transaction.delete(id)
    elif id in view.text:
        transaction.edit(id, rng.choice(list(view.level.slots(model))))
    elif id not in view.model:
        create(transaction, rng, model, id)


def move(transaction, rng, among=None):
    """Takes an object out of its parent, if possible to one that is not `among` the given."""
    view = transaction.view
    cells = [
        (source, field, target)
        for source, field, target in sorted(view.cells)
        if REFERENCES[view.model[source], field].on_delete == "cascade"
        if among is None or {source, target} <= among
    ]
    if cells:
        _release(transaction, rng, *rng.choice(cells))


def merge(transaction, rng, kept=None):
    view = transaction.view
    kept = kept or pick(view, rng, rng.choice(("folder", "note", "tag")))
    if kept and view.model[kept] in ("folder", "note", "tag") and not transaction.old:
        gone = pick(view, rng, view.model[kept])
        if gone != kept:
            transaction.merge(gone, kept)


def refer(transaction, rng, target=None):
    """Points something at an object, and at times away again."""
    view = transaction.view
    target = target or pick(view, rng)
    if target is None:
        return create(transaction, rng)
    fields = [key for key, ref in REFERENCES.items() if ref.target == view.model[target]]
    if not fields:
        return edit(transaction, rng)
    model, field = rng.choice(fields)
    ref, source = REFERENCES[model, field], pick(view, rng, model)
    if ref.many:
        source = source or create(transaction, rng, model)
        transaction.add(source, field, target)
    elif source and (model == "desk" or rng.random() < 0.7):
        transaction.assign(source, field, target)
    else:
        source = create(transaction, rng, model, **{field: target})
    if rng.random() < 0.15 and (source, field, target) in transaction.view.cells:
        _release(transaction, rng, source, field, target)


def release(transaction, rng):
    if cells := sorted(transaction.view.cells):
        _release(transaction, rng, *rng.choice(cells))


def _release(transaction, rng, source, field, target):
    ref = REFERENCES[transaction.view.model[source], field]
    if ref.many:
        transaction.remove(source, field, target)
    elif ref.required or rng.random() < 0.3:
        transaction.assign(source, field, pick(transaction.view, rng, ref.target))
    else:
        transaction.assign(source, field, None)


def delete(transaction, rng):
    """Mostly a deletion that can succeed: with its referrers, or after them."""
    view = transaction.view
    named = [pick(view, rng)]
    if not view.text:
        return
    if rng.random() < 0.85:
        for _ in range(4):
            if view.model[named[0]] in ("desk", "blob"):
                named = [pick(view, rng)]
        while blockers := _blockers(view, named):
            named += blockers
    if len(named) > 1 and rng.random() < 0.5 and not _blockers(view, named[-1:]):
        transaction.delete(named.pop())
    if named := [id for id in named if id in transaction.view.text]:
        transaction.delete(*named)


def _blockers(view, named):
    group = cascade(cascading(view, view.refs), named)
    return sorted(
        {
            source
            for (source, field), targets in view.refs.items()
            if source in view.text and source not in group and not group.isdisjoint(targets)
            if REFERENCES[view.model[source], field].on_delete != "set_null"
        }
    )


def discard(transaction, rng):
    """Deletes a "referenced" object."""
    view = transaction.view
    blob = pick(view, rng, "blob")
    if blob and not _blockers(view, [blob]):
        transaction.delete(blob)


_WEIGHTED = (create, edit, refer, release, delete, discard, move, merge), (3, 4, 6, 3, 3, 1, 1, 1)
