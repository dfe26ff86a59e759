"""Which columns a revision's results are made from, as SQLite reports while it compiles them.

For an UPDATE it reports the reads of each assignment, then the column assigned, and last the reads
of the WHERE. Only the columns of the same model are followed.
"""

from __future__ import annotations

from dataclasses import dataclass, field

Key = tuple[str, str]
"""The keys of a model and of one of its fields."""


@dataclass
class Sources:
    """Field keys, as they were before the revision."""

    operands: set[str] = field(default_factory=set)
    """What its expression reads."""
    conditions: set[str] = field(default_factory=set)
    """What chooses its rows."""
    fetched: set[str] = field(default_factory=set)
    """What earlier statements read, and the revision's own code may have passed on."""

    @property
    def all(self) -> set[str]:
        return self.operands | self.conditions | self.fetched


class Dataflow:
    def __init__(self, existing: set[Key]) -> None:
        self.sources: dict[Key, Sources] = {}
        """For each field that a statement sets, whether or not any row matches it."""
        self.fetched: set[Key] = set()
        """What was read by statements that set nothing."""
        self.heirs: dict[Key, str] = {}
        """The fields that take over a column under a new key, each with its former key."""
        self.touched: set[Key] = set()
        """All that was read, by the keys from before the revision."""
        self._existing = existing
        self._reads: list[Key] = []
        self._assigned: dict[Key, list[Key]] = {}

    def read(self, key: Key) -> None:
        self._reads.append(key)
        self.touched.add((key[0], self.heirs.get(key, key[1])))

    def assign(self, key: Key) -> None:
        self._assigned[key], self._reads = self._reads, []

    def has_input(self) -> bool:
        """Whether the current statement may stand on the data."""
        return bool(self._reads or self.fetched)

    def inputs(self) -> set[Key]:
        """The fields from before the revision that it may stand on."""
        reads = [*self._reads, *self.fetched]
        return {(of, key) for of in {of for of, _ in reads} for key in self._origins(of, reads)}

    def end_statement(self) -> None:
        # In `SET (a, b) = (SELECT ...)` all the reads come before the first column.
        shared = [key for reads in self._assigned.values() for key in reads]
        found = {
            key: Sources(
                self._origins(key[0], reads),
                self._origins(key[0], self._reads),
                self._origins(key[0], [*self.fetched, *(() if reads else shared)]),
            )
            for key, reads in self._assigned.items()
        }
        for key, new in found.items():
            known = self.sources.setdefault(key, Sources())
            known.operands |= new.operands
            known.conditions |= new.conditions
            known.fetched |= new.fetched
        if not found:
            self.fetched.update(self._reads)
        self._reads, self._assigned = [], {}

    def _origins(self, model: str, reads: list[Key]) -> set[str]:
        found = set()
        for key in (key for key in reads if key[0] == model):
            first = self.heirs.get(key, key[1])
            found |= {first} if (model, first) in self._existing else set()
            found |= self.sources[key].all if key in self.sources else set()
        return found

    def hand_over(self, model: str, old: str, new: str) -> None:
        self.heirs[model, new] = self.heirs.pop((model, old), old)
        self.sources[model, new] = self.sources.pop((model, old), Sources())
