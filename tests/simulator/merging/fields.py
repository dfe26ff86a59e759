"""What a merged field may show, from what its writers loaded and what they wrote.

No two changes of a sum are alike, and no word or value of a key is typed twice. So a value tells
which writes it has had, and how often.
"""

import json
from collections import Counter
from decimal import Decimal

from tests.simulator.merging.apps import KINDS
from tests.simulator.models import spell
from tests.simulator.view import Violation


def shown(view, id, column):
    """A column's value as the app has it."""
    value = view.values[id, column]
    if column == "hours":
        return Decimal(f"{value:.2f}")
    return json.loads(value) if column == "settings" else value


def leaves(settings, path=()):
    found = {}
    for key, value in (settings or {}).items():
        found |= leaves(value, (*path, key)) if isinstance(value, dict) else {(*path, key): value}
    return found


class Cell:
    """One field on one replica. That may have had the `writes`, and has had the `certain` ones."""

    def __init__(self, ledger, writes, certain, order):
        self._saw = ledger.saw
        self._order = order
        self.writes = writes
        self.certain = certain

    def check(self, view, id, column):
        value = shown(view, id, column)
        for rule, fault in getattr(self, f"_{KINDS[column]}")(value):
            raise Violation(rule, f"{spell(id)}.{column} is {value!r}: {fault}")

    def _is_replaced(self, write):
        """Whether one value that was written whole has certainly given way to another."""
        several = sum(one.kind == "create" for one in self.writes) > 1
        return any(
            # A rejoin that makes one object of two keeps the values of both.
            (write.kind == "create" and (self._order.as_written(other) or not several))
            or (not write.origin and self._order.follows(other, write))
            for other in self.certain
            if other.kind == "edit" and not other.merges
        )

    def _is_created_again(self, write):
        births = [other for other in self.certain if other.kind == "create"]
        return write in births and any(self._order.is_later(other, write) for other in births)

    def _sum(self, value):
        rest = value - sum(w.value - w.loaded for w in self.certain if w.merges)
        doubtful = [w.value - w.loaded for w in self.writes if w.merges and w not in self.certain]
        bases = [
            write.value
            for write in self.writes
            if not (write.merges or self._is_replaced(write) or self._is_created_again(write))
        ]
        if not any(_is_sum_of_some(rest - base, doubtful) for base in bases):
            yield "no increment is lost or doubled", f"off by {[rest - base for base in bases]}"

    def _text(self, value):
        words = Counter(value.split())
        typed = {word: w for w in self.writes for word in _words(w.value) - _words(w.loaded)}
        for word, count in words.items():
            if word not in typed:
                yield "no word is shown that nobody typed", word
            if count > 1:
                yield "no word is doubled", word
        erased = set().union(*(_words(w.loaded) - _words(w.value) for w in self.writes))
        for write in self.certain:
            if write.merges or not self._may_be_replaced(write):
                for word in _words(write.value) - _words(write.loaded) - erased - words.keys():
                    yield "no typed word is lost", word
            if write.merges:
                for word in words.keys() & _words(write.loaded) - _words(write.value):
                    if typed[word].merges or all(
                        w.merges or w.kind == "create" for w in self.writes
                    ):
                        yield "a deleted word stays deleted", word
                own = [word for word in write.value.split() if word in words]
                if own != [word for word in words if word in own] and self._has_one_base():
                    yield "words keep their order", f"{write.value!r} was written"

    def _may_be_replaced(self, write):
        return any(w.kind == "edit" and not w.merges and w is not write for w in self.writes)

    def _has_one_base(self):
        return sum(not write.merges for write in self.writes) == 1

    def _keys(self, value):
        found, written = leaves(value), {write: leaves(write.value) for write in self.writes}
        for path in set(found).union(*written.values()):
            rivals = [
                write
                for write in self.writes
                if not write.merges or written[write].get(path) != leaves(write.loaded).get(path)
            ]
            certain = [write for write in rivals if write in self.certain]
            given = any(w.kind == "create" and path in written[w] for w in certain)
            allowed = {
                written[write].get(path)
                for write in rivals
                if write.merges or not self._is_replaced(write)
                if not (given and write.kind == "create" and path not in written[write])
                if not any(w.merges and (not write.merges or self._saw(w, write)) for w in certain)
            }
            if found.get(path) not in allowed:
                yield "each key is a field of its own", f"{'.'.join(path)} is none of {allowed}"


def _words(text):
    return set((text or "").split())


def _is_sum_of_some(total, amounts):
    """Each amount is more than twice all the lesser ones together."""
    for amount in sorted(amounts, key=abs, reverse=True):
        if abs(total - amount) < abs(total):
            total -= amount
    return not total
