"""Relations for which the source has no foreign key: those that the user gives, and those found.

A relation is inferred only if the column's name points at one key (`naming`), the column has
values, and each is such a key or a blank (`fitting`). Whatever falls short is reported, with the
`--ref` that would declare it. A given relation's misfits dangle, as a foreign key's do.
"""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from refobjects.adopt import relations
from refobjects.adopt.fitting import Fit, Fitter
from refobjects.adopt.naming import Key, Lead, Naming
from refobjects.adopt.relations import Relation
from refobjects.adopt.report import Report, Undeclared, sample
from refobjects.adopt.source import Column, Source, Table
from refobjects.adopt.sqltext import fold
from refobjects.errors import RefObjectsError

_TARGETS_NAMED = 3


def find(
    source: Source, declared: list[Relation], refs: Iterable[str], infer: bool, report: Report
) -> list[Relation]:
    """The relations to take beside the declared ones, matched."""
    finder = _Finder(source, report)
    taken: list[Relation] = []
    for text in refs:
        taken += finder.give(text, declared + taken)
    settled = {column for one in declared + taken for column in one.columns}
    for table in source.tables.values():
        for column in table.columns:
            if column not in settled and not column.generated:
                taken += finder.examine(table, column, infer)
    return taken


class _Doubt(NamedTuple):
    keys: list[Key]
    reason: str
    options: str = ""
    """What its `--ref` would need beside it."""


class _Finder:
    def __init__(self, source: Source, report: Report) -> None:
        self._source = source
        self._report = report
        self._naming = Naming(source)
        self._fitter = Fitter(source)

    def give(self, text: str, known: list[Relation]) -> list[Relation]:
        (table, column), key = self._parse(text)
        for other in known:
            if other.columns == [column]:
                if other.target_columns == [key.column]:
                    return []
                target = self._label(Key(other.target, other.target_columns[0]))
                raise _refusal(text, f"{other.label} refers to {target} already")
        if column is key.column:
            raise _refusal(text, "that is the key itself. Name the column that refers to it")
        fit = self._fitter.fit(table, column, key)
        relation = self._relation(table, column, fit)
        if not relations.match(self._source, relation):
            raise _refusal(
                text,
                f"some of its values match several rows of {key.table.name}. Name a column whose "
                f"values are unique, as in {key.table.name}.COLUMN",
            )
        message = self._account(fit)
        if kind := self._naming.kind_column(table, column):
            kinds = self._fitter.beside(table, column, kind)
            if self._naming.names_others(kind, kinds, key.table):
                raise _refusal(
                    text,
                    f"by {kind.name}, some rows refer to other tables than {key.table.name}. "
                    "Give it a column for each table in the source",
                )
            message += f" {kind.name} is not heeded."
        self._report.undeclared.append(
            Undeclared(table.name, column.name, [self._label(key)], "given", message)
        )
        return [relation]

    def _parse(self, text: str) -> tuple[Key, Key]:
        """Names may have dots and equals signs of their own, so every reading is tried."""
        problem = "write TABLE.COLUMN=TARGET, as in book.author_id=author"
        for left, right in _halves(text, "="):
            if not (own := self._column(left)):
                problem = self._lack(left, "Write TABLE.COLUMN before the =")
            elif key := self._target(right):
                return own, key
            else:
                problem = self._lack(right, "It has no key of one column: write TARGET.COLUMN")
        raise _refusal(text, problem)

    def _column(self, text: str) -> Key | None:
        for name, part in _halves(text, "."):
            table = self._source.tables.get(fold(name))
            if table and fold(part) in table.by_name:
                return Key(table, table.by_name[fold(part)])
        return None

    def _target(self, text: str) -> Key | None:
        table = self._source.tables.get(fold(text))
        return self._naming.keys.get(table) if table else self._column(text)

    def _lack(self, text: str, if_table: str) -> str:
        tables = self._source.tables
        if fold(text) in tables:
            return f"{text} is a table. {if_table}"
        for name, part in _halves(text, "."):
            if table := tables.get(fold(name)):
                columns = ", ".join(column.name for column in table.columns)
                return f"{table.name} has no column {part}. It has {columns}"
        names = ", ".join(table.name for table in tables.values())
        return f"there is no table {text.partition('.')[0]}. The tables are {names}"

    def examine(self, table: Table, column: Column, infer: bool) -> list[Relation]:
        lead = self._naming.lead(table, column)
        verdict = lead and self._judge(table, column, lead)
        if isinstance(verdict, _Doubt):
            targets, message = [*map(self._label, verdict.keys)], verdict.reason
            if targets:
                option = shlex.quote(f"{table.label(column)}={targets[0]}")
                message += f" If it refers to {targets[0]}, pass --ref {option}{verdict.options}."
            self._report.undeclared.append(
                Undeclared(table.name, column.name, targets, "doubtful", message)
            )
        elif verdict:
            relation = self._relation(table, column, verdict)
            taken = infer and relations.match(self._source, relation)
            self._report.undeclared.append(
                Undeclared(
                    table.name,
                    column.name,
                    [self._label(verdict.key)],
                    "inferred" if taken else "offered",
                    self._account(verdict),
                )
            )
            return [relation] * taken
        return []

    def _judge(self, table: Table, column: Column, lead: Lead) -> Fit | _Doubt | None:
        if lead.kind_column:
            return _Doubt(
                [],
                f"{lead.kind_column.name} seems to say which table it refers to, and a Ref has "
                "one target. To protect it, give it a column for each table in the source.",
            )
        fitter = self._fitter
        fits = [fitter.fit(table, column, key) for key in lead.keys if fitter.is_unique(key)]
        fits = [fit for fit in fits if fit.telling or not lead.faint]
        fits.sort(key=lambda fit: (not fit.is_plausible, fit.missing))
        if len(likely := [fit.key for fit in fits if fit.is_plausible]) > 1:
            return _Doubt(likely, f"Its name and its values suit {self._listed(likely)}.")
        if not fits:
            return self._by_values(table, column, lead)
        best = fits[0]
        # A name such as `rating` is worth a word only while the values do not speak against it.
        agrees = not best.missing and column.affinity == best.key.column.affinity
        if likely or agrees or lead.marked or best.telling:
            return self._weigh(table, column, lead, best)
        return None

    def _weigh(self, table: Table, column: Column, lead: Lead, fit: Fit) -> Fit | _Doubt:
        if fit.missing:
            return _Doubt([fit.key], self._account(fit), " with --dangling null, or mend them")
        if not fit.found:
            return _Doubt([fit.key], "It has no values to bear its name out.")
        doubt = lead.doubt
        if lead.parent and not self._fitter.is_tree(table, column, fit.key):
            doubt = "they make no tree"
        if doubt:
            return _Doubt([fit.key], f"Its values are keys of {self._label(fit.key)}, but {doubt}.")
        return fit

    def _by_values(self, table: Table, column: Column, lead: Lead) -> _Doubt | None:
        fitter = self._fitter
        keys = [
            key
            for key in self._naming.likeliest(table, column, lead)
            if fitter.holds_all(table, column, key)
            and fitter.is_unique(key)
            and (lead.marked or fitter.is_telling(table, column, key))
        ]
        if not keys:
            return None
        reason = f"Its name gives no table away. Its values are keys of {self._listed(keys)}."
        return _Doubt(keys, reason)

    def _relation(self, table: Table, column: Column, fit: Fit) -> Relation:
        target, key = fit.key
        return Relation(table, [column], target, [key], "", fit.blanks, fit.blanks_differ)

    def _account(self, fit: Fit) -> str:
        target, total = self._label(fit.key), fit.found + fit.missing
        if fit.missing:
            examples = ", ".join(map(sample, fit.examples))
            more = " and more" * (fit.missing > len(fit.examples))
            text = f"{target} has no key for {fit.missing:,} of its values ({total:,}): {examples}"
            text += f"{more}."
        elif total:
            text = f"Its values ({total:,}) are all keys of {target}."
        else:
            text = "It has no values yet."
        if fit.blanks:
            text += f" None stands for {' and '.join(map(repr, fit.blanks))}."
        return text

    def _label(self, key: Key) -> str:
        is_main = self._naming.keys.get(key.table) == key
        return key.table.name if is_main else key.table.label(key.column)

    def _listed(self, keys: list[Key]) -> str:
        names = [*map(self._label, keys[:_TARGETS_NAMED])]
        if len(keys) > _TARGETS_NAMED:
            names.append(f"{len(keys) - _TARGETS_NAMED:,} more")
        *first, last = names
        return f"{', '.join(first)} and {last}" if first else last


def _halves(text: str, mark: str) -> Iterator[tuple[str, str]]:
    return ((text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == mark)


def _refusal(text: str, problem: str) -> RefObjectsError:
    return RefObjectsError(f"--ref {text} cannot be followed: {problem}. Nothing was written.")
