"""What an ordered list may show: each item once, in one order, and where its last mover put it."""

from tests.simulator.models import is_chosen, spell
from tests.simulator.view import Violation


def told(ids):
    return f"[{', '.join(map(spell, ids))}]"


def check_once(items):
    if len(set(items)) < len(items):
        raise Violation("no item is twice in a list", told(items))


def check_alike(devices, final):
    """The lists as the apps load them, against the rows of one replica."""
    for device in devices:
        lists = device.program.lists()
        check_once([id for items in lists.values() for id in items])
        for folder, items in lists.items():
            if items != (expected := final.lists.get(folder, [])):
                raise Violation("all replicas show one order", f"{told(items)}, {told(expected)}")


def check_moves(audit):
    """Of a list that a mover left, the items that nobody else has moved keep their order."""
    moves = [write for write in audit.spans if write.kind == "place" or write.field == "folder"]
    for move in (write for write in moves if write.kind == "place" and write in audit.whole):
        folder, left = move.value
        disturbed = {w.subject for w in moves if w is not move and not audit.follows(move, w)}
        shown = audit.final.lists.get(folder, [])
        kept = [id for id in left if id in shown and id not in disturbed and not is_chosen(id)]
        if kept != [id for id in shown if id in kept]:
            raise Violation("a move in a list stays", f"{told(left)} has become {told(shown)}")
