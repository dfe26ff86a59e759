"""What an acyclic reference may show: no cycle, and every move that closes none."""

from tests.simulator.models import spell
from tests.simulator.view import Violation


def parents(view):
    return {source: target for source, field, target in view.cells if field == "parent"}


def is_under(parents, id, top):
    """Whether an object is `top`, or below it."""
    for _ in range(len(parents) + 1):
        if id == top:
            return True
        id = parents.get(id)
    return False


def check_latest(audit):
    """Of the moves that make a cycle, none that shows is later than the hidden one."""
    final, shown = audit.final, parents(audit.final)
    moves = {w.subject: w for w in audit.spans if w.kind == "assign" and w.field == "parent"}
    for id, _ in final.breaks:
        hidden, at = moves.get(id), moves[id].value if id in moves else None
        while at in shown and is_under(shown, at, id):
            if at in moves and moves[at].value == shown[at] and audit.is_later(moves[at], hidden):
                raise Violation("the latest move of a cycle is hidden", f"{spell(id)}'s is")
            at = shown[at]


def check(view, listed):
    """`listed` has the conflicts of kind "cycle", as sources with their hidden targets."""
    shown = parents(view)
    for id, parent in shown.items():
        if is_under(shown, parent, id):
            raise Violation("no cycle is shown", f"{spell(id)} is under itself")
    for (id, field), targets in view.refs.items():
        moved = field == "parent" and id in view.text and None not in targets
        if moved and id not in shown and id not in listed:
            raise Violation("a hidden move is a listed conflict", spell(id))
    for id, target in listed.items():
        made = target in view.refs.get((id, "parent"), ())
        if id in shown or not made or not is_under(shown, target, id):
            raise Violation("only a move that closes a cycle is hidden", spell(id))
