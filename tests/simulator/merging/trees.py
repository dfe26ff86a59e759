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
