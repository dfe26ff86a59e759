"""Random operations on the objects that a transaction can see."""

from tests.simulator.merging.apps import KINDS
from tests.simulator.models import chosen_id
from tests.simulator.operations import pick, several_of


def furnish(transaction):
    top, tag = transaction.create("folder"), transaction.create("tag", code="x")
    inner = transaction.create("folder", parent=top)
    transaction.create("folder")
    transaction.add(transaction.create("note", folder=inner, tag=tag), "tags", tag)
    transaction.create("note", folder=inner)
    transaction.create("draft", folder=top)


def several(transaction, rng):
    several_of(transaction, rng, _WEIGHTED)


def create(transaction, rng, model=None, id=None):
    view, model = transaction.view, model or rng.choice(("folder", "note", "note", "draft"))
    refs = {}
    for ref in view.level.tables[model].refs:
        if (target := pick(view, rng, ref.target)) and (ref.required or rng.random() < 0.5):
            refs[ref.key] = target
        elif ref.required:
            refs[ref.key] = transaction.create(ref.target)
    return transaction.create(model, id, **refs)


def _any(transaction, rng, *models):
    model = rng.choice(models)
    return pick(transaction.view, rng, model) or create(transaction, rng, model)


def edit(transaction, rng, id=None):
    id = id or _any(transaction, rng, "note", "note", "draft", "folder")
    view = transaction.view
    columns = [name for name in view.level.slots(view.model[id]) if name != "code"]
    transaction.edit(id, rng.choices(columns, [1 + 2 * (name in KINDS) for name in columns])[0])


def tag(transaction, rng):
    """Uses one of a few codes, as another device may be doing."""
    view, code = transaction.view, rng.choice("xyyz")
    found = sorted(
        id for (id, slot), value in view.values.items() if (slot, value) == ("code", code)
    )
    if not found and rng.random() < 0.2 and (id := pick(view, rng, "tag")):
        transaction.edit(id, "code", code)
    else:
        refer(transaction, rng, found[0] if found else transaction.create("tag", code=code))


def refer(transaction, rng, target=None):
    target = target or _any(transaction, rng, "folder")
    if transaction.view.model[target] == "folder":
        source = _any(transaction, rng, "folder", "folder", "note", "draft")
        field = "parent" if transaction.view.model[source] == "folder" else "folder"
        if source != target:
            transaction.assign(source, field, target)
    elif transaction.view.model[target] != "tag":
        edit(transaction, rng, target)
    elif rng.random() < 0.5:
        transaction.assign(_any(transaction, rng, "note"), "tag", target)
    else:
        transaction.add(_any(transaction, rng, "note", "draft"), "tags", target)


def place(transaction, rng, folder=None):
    """Moves a note, mostly within its list, or inserts a new one."""
    if "ordered" not in transaction.view.level.features:
        return edit(transaction, rng)
    note = _any(transaction, rng, "note")
    if folder is None:
        (own,) = (t for s, field, t in transaction.view.cells if (s, field) == (note, "folder"))
        folder = own if rng.random() < 0.7 else _any(transaction, rng, "folder")
    elif folder not in transaction.view.text:
        return None
    if rng.random() < 0.3:
        note = transaction.create("note", folder=folder)
    index = rng.randint(0, len({*transaction.view.lists.get(folder, ())} - {note}))
    transaction.place(
        note, folder, index, rng.choice(("insert", "remove", "move_before", "assign"))
    )


def nest(transaction, rng, source, target):
    if {source, target} <= transaction.view.text.keys():
        transaction.assign(source, "parent", target)


def release(transaction, rng):
    view = transaction.view
    cells = sorted(view.cells) + [(*cell, None) for cell in sorted(view.breaks)]
    if not cells:
        return
    source, field, target = rng.choice(cells)
    ref = view.level.references[view.model[source], field]
    if ref.many:
        transaction.remove(source, field, target)
    else:
        transaction.assign(source, field, pick(view, rng, ref.target) if ref.required else None)


def delete(transaction, rng, id=None):
    """At times a child, and then its parent."""
    view = transaction.view
    if not (id := id or pick(view, rng)):
        return
    erases = not transaction.old and rng.random() < 0.2
    transaction.erase(id) if erases else transaction.delete(id)
    above = sorted(t for s, field, t in view.cells if s == id and t in transaction.view.text)
    if above and rng.random() < 0.3:
        delete(transaction, rng, rng.choice(above))


def choose(transaction, rng):
    """Creates, edits or deletes one of the two objects whose ids every device knows."""
    view, model = transaction.view, rng.choice(("note", "note", "draft"))
    id = chosen_id(model, 1)
    if id in view.text and rng.random() < 0.3:
        transaction.erase(id) if rng.random() < 0.7 else transaction.delete(id)
    elif id in view.text:
        edit(transaction, rng, id)
    elif id not in view.model:
        create(transaction, rng, model, id)


_WEIGHTED = (create, edit, tag, refer, place, release, delete), (2, 7, 3, 3, 3, 1.5, 2.5)
