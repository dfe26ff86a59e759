"""The generator of a merge of two objects: the references to one are pointed at the other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from refobjects.engine.writer import Writer
from refobjects.generators import acyclic, edits
from refobjects.generators.chunks import chunks
from refobjects.generators.edits import seen_elements
from refobjects.protocol.claims import Claim
from refobjects.protocol.effectors import Link
from refobjects.store import inrefs
from refobjects.store.inrefs import Inref
from refobjects.store.objects import Object
from refobjects.store.store import Store


def is_movable(store: Store, inref: Inref) -> bool:
    return inref.field in store.catalog.references and bool(inref.source.shown) and not inref.loose


def hand_over(
    writer: Writer, old: Object, kept: Object, checked: bool = True
) -> dict[int, list[bytes]]:
    """Returns the sources that it has redirected, by field. Unless `checked`, cycles may close."""
    store, catalog = writer.store, writer.store.catalog
    found: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
    for inref in inrefs.live(store, [old.number]):
        if is_movable(store, inref) and inref.source.number != old.number:
            found[inref.field][inref.source.number] = inref.source.id
    for field, sources in found.items():
        if checked and catalog.references[field].acyclic:
            acyclic.check_moves(store, *catalog.key(field), dict.fromkeys(sources, kept.number))
        with writer.together():  # A deletion must not see the claim without the move.
            _redirect(writer, *catalog.key(field), sorted(sources.values()), old.id, kept.id)
    if (table := catalog.models[kept.model]).lifetime != "referenced":
        edits.claim_themselves(writer, Claim.KEPT, table.key, [kept.id])
    return {field: list(sources.values()) for field, sources in found.items()}


def _redirect(
    writer: Writer, model: str, field: str, sources: Sequence[bytes], old: bytes, new: bytes
) -> None:
    """Points the references to one object at another. A Ref's other candidates stay.

    It claims the sources, not their former parent: two replicas may both be deleting that. But a
    "referenced" source may be out of everyone's reach already.
    """
    ref = edits.reference(writer, model, field)
    edits.require_targets(writer, model, ref, {new})
    if writer.store.catalog.tables[model].lifetime == "referenced":
        edits.claim_parents(writer, model, ref, ((source, old) for source in sources))
    elif ref.on_delete == "cascade":
        edits.claim_themselves(writer, Claim.MOVED, model, sources)
    for part in chunks(len(sources)):
        seen = seen_elements(writer, model, ref, [(one, old) for one in sources[part]], True)
        added = [(one, new) for one in sources[part]]
        there = {source for source, _ in seen_elements(writer, model, ref, added, True)}
        if ref.many:
            edits.add(writer, model, field, added)
        added = [pair for pair in added if not ref.many and pair[0] not in there]
        dropped = [outref.dropped_from(source) for source, outref in seen]
        writer.emit(Link(model, field, ref.target, ref.many, added, dropped))
    writer.applier.flush()
