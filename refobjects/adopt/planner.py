"""From tables to models.

- A table becomes a model, unless it only links two others: then it becomes a RefSet.
- A foreign key becomes a Ref. A key of one column gives way to its Ref, unless the value could
  not be had from the target again; the columns of a composite key stay.
- A primary key stays, as columns that are unique together. They are required, unless the key only
  tells rows apart.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from refobjects.adopt import defaults, identifiers, kinds, rules
from refobjects.adopt.identifiers import Names
from refobjects.adopt.kinds import Kind
from refobjects.adopt.model_plan import Backref, Field, ModelPlan, Reference
from refobjects.adopt.relations import Relation
from refobjects.adopt.report import Adopted, Report
from refobjects.adopt.source import Column, Source, Table
from refobjects.protocol.schema import OnDelete
from refobjects.store.app_tables import VERSION_TABLE


class Planner:
    def __init__(self, source: Source, relations: list[Relation], report: Report) -> None:
        self._source = source
        self._relations = relations
        self._report = report
        self._sql_names = Names([VERSION_TABLE])
        self._models: dict[Table, ModelPlan] = {}

    def plan(self, surveyed: Callable[[Table], None]) -> list[ModelPlan]:
        tables = list(self._source.tables.values())
        links = {table: pair for table in tables if (pair := self._link(table))}
        classes = Names(identifiers.NOT_CLASSES)
        for table in tables:
            if table not in links:
                self._models[table] = self._model(table, classes)
        for model in self._models.values():
            model.attributes.taken |= classes.taken  # In a script without case they could clash.
            self._add_fields(model)
            self._add_refs(model)
            surveyed(model.table)
        for table, (owner, element) in links.items():
            self._add_set(owner, element)
            rules.leave_checks(table, self._report)
            surveyed(table)
        for model in self._models.values():
            self._add_backrefs(model)
            rules.carry(self._source, model, self._sql_names, self._report)
        self._summarise()
        return list(self._models.values())

    def _of(self, table: Table) -> list[Relation]:
        own = (one for one in self._relations if one.table is table)
        return sorted(own, key=lambda one: table.columns.index(one.columns[0]))

    def _link(self, table: Table) -> tuple[Relation, Relation] | None:
        """The foreign keys of a pure link table: to the set's owner, and to its element."""
        pair = self._of(table)
        if len(pair) != 2 or Counter(pair[0].columns + pair[1].columns) != Counter(table.columns):
            return None
        first, second = pair
        distinct = self._source.scalar(
            f"SELECT count(*) FROM (SELECT DISTINCT a.target, b.target FROM {table.ids} i "
            f"JOIN {first.matches} a USING (row) JOIN {second.matches} b USING (row))"
        )
        if any(one.target is table for one in self._relations):
            obstacle = "a foreign key refers to it"
        elif any(one.resolved < table.count or one.respelled for one in pair):
            obstacle = "some of its keys are NULL, dangle, or are spelled unlike their targets"
        elif distinct < table.count:
            obstacle = "it holds some pairs twice"
        elif rules.has_narrower_unique(table):
            obstacle = "one side of it is unique"
        elif any(one.sets_null for one in pair):
            obstacle = "its rows outlive their targets"
        else:
            # A set goes with its owner, so that side should cascade. Names hint at it otherwise.
            name = identifiers.snake(table.name, "table")
            owner, element = sorted(
                pair,
                key=lambda one: (
                    one.on_delete != "CASCADE",
                    not name.startswith(
                        identifiers.snake(one.target.name, "table").removesuffix("s")
                    ),
                ),
            )
            return owner, element
        self._report.change(table.name, f"It becomes a model and not a RefSet, as {obstacle}.")
        return None

    def _model(self, table: Table, classes: Names) -> ModelPlan:
        stem = identifiers.snake(table.name, "table")
        name = classes.claim(identifiers.camel(stem), f"{identifiers.camel(stem)}Row")
        stem = f"table_{stem}" if f"{stem}_".startswith("sqlite_") else stem
        return ModelPlan(
            table, name, self._sql_names.claim(stem), Names(identifiers.NOT_ATTRIBUTES)
        )

    def _add_fields(self, model: ModelPlan) -> None:
        table, report = model.table, self._report
        own = self._of(table)
        unfilled = {column for one in own for column in one.columns}
        unfilled.update(table.key if table.has_surrogate_key else ())
        # Columns whose names need no change choose first.
        for column in sorted(
            table.columns, key=lambda c: identifiers.snake(c.name, "column") != c.name
        ):
            stem = identifiers.snake(column.name, "column")
            replacing = [one for one in own if one.columns == [column]]
            if replacing:
                defaults.leave(table, column, "A Ref takes no default.", report)
                if not self._must_stay(column, replacing):
                    continue
            default = defaults.evaluate(column)
            found = kinds.survey(self._source, table, column, default and default.value, report)
            old = bool(replacing) or stem == "id"
            name = model.attributes.claim(*([f"old_{stem}"] if old else [stem, f"{stem}_"]))
            required = (column.not_null or column in table.key) and not found.has_nulls
            optional = not required or column in unfilled or column.generated
            field = Field(name, column, found.kind, optional)
            if not replacing:
                field.default = defaults.carry(table, column, default, found.kind, report)
            model.fields.append(field)
            if any(one.blanks_differ for one in replacing):
                report.change(
                    table.label(column), f"It has several values for none, so {name} keeps all."
                )
            elif any(one.is_lossy for one in replacing):
                report.change(
                    table.label(column),
                    f"Some values dangle or are spelled unlike their targets, so {name} keeps all.",
                )
            if found.has_offsets:
                name = model.attributes.claim(f"old_{stem}")
                model.fields.append(Field(name, column, Kind("str", str), optional=True))
                report.change(table.label(column), f"{name} keeps the text, with its offsets.")
            if column.generated:
                report.leave(
                    f"formula of {table.label(column)}",
                    "Its values are copied into an ordinary column, which nothing updates.",
                )
        model.fields.sort(key=lambda field: table.columns.index(field.column))

    def _must_stay(self, column: Column, replacing: list[Relation]) -> bool:
        return (
            replacing[0].table.key == [column]
            or any(one.is_lossy for one in replacing)
            or any(column in one.target_columns for one in self._relations)
        )

    def _add_refs(self, model: ModelPlan) -> None:
        table, sql_names = model.table, self._sql_names

        def free(name: str) -> bool:
            index = f"ix_{model.table_name}_{name}_id"
            return f"{name}_id" not in model.attributes.taken and index not in sql_names.taken

        for one in self._of(table):
            stem = self._stem(one)
            name = model.attributes.claim(stem, f"{stem}_ref", free=free)
            model.attributes.taken.add(f"{name}_id")
            sql_names.taken.add(f"ix_{model.table_name}_{name}_id")
            declared = all(column.not_null or column in table.key for column in one.columns)
            lacking = one.resolved < table.count or bool(one.blanks)
            optional = not declared or lacking or one.sets_null
            rule = self._rule(one, on_cascade="cascade")
            model.refs.append(Reference(name, one, self._models[one.target], rule, optional))
            if len(one.columns) > 1:
                self._report.change(
                    one.label,
                    f"They become the Ref {name}. Their values stay in optional columns, which "
                    "setting it does not fill.",
                )

    def _stem(self, one: Relation) -> str:
        """What to call a reference: its column without the key's name, or else its target."""
        if len(one.columns) == 1:
            name = identifiers.snake(one.columns[0].name, "column")
            key = identifiers.snake(one.target_columns[0].name, "column")
            if name != "id" and name != key.rpartition("_")[2]:
                stem = name.removesuffix("_id").removesuffix(f"_{key}").removeprefix("id_")
                return stem if stem.isidentifier() else name
        return self._models[one.target].table_name

    def _rule(self, one: Relation, on_cascade: OnDelete) -> OnDelete:
        if one.on_delete == "CASCADE":
            return on_cascade
        if one.sets_null:
            return "set_null"
        if one.on_delete.startswith("SET"):
            self._report.leave(
                f"ON DELETE {one.on_delete} of {one.label}",
                "It has no equivalent here. The reference refuses the deletion instead.",
            )
        return "restrict"

    def _add_set(self, owner: Relation, element: Relation) -> None:
        model, sql_names = self._models[owner.target], self._sql_names

        def made(name: str) -> set[str]:
            return {f"{model.table_name}_{name}", f"ix_{model.table_name}_{name}_target_id"}

        stem = identifiers.plural(self._stem(element))
        name = model.attributes.claim(
            stem, f"{stem}_set", free=lambda name: sql_names.taken.isdisjoint(made(name))
        )
        sql_names.taken |= made(name)
        rule = self._rule(element, on_cascade="set_null")
        model.sets.append(Reference(name, element, self._models[element.target], rule, owner=owner))
        for column in owner.table.columns:
            defaults.leave(owner.table, column, "A RefSet takes no default.", self._report)
        if owner.on_delete not in ("CASCADE", ""):
            self._report.leave(
                f"ON DELETE {owner.on_delete} of {owner.label}",
                f"A set goes with its owner: {model.name} can be deleted while it has {name}.",
            )

    def _add_backrefs(self, model: ModelPlan) -> None:
        references = model.refs + model.sets
        for ref in references:
            stem = identifiers.plural(model.table_name)
            wishes = [stem, f"{stem}_by_{ref.name}"]
            if sum(other.target is ref.target for other in references) > 1:
                del wishes[0]
            name = ref.target.attributes.claim(*wishes)
            ref.target.backrefs.append(Backref(name, model, ref.name))

    def _summarise(self) -> None:
        report = self._report
        if numbered := [table.label(*table.key) for table in self._models if table.is_numbered]:
            report.leave(
                f"automatic numbering of {', '.join(numbered)}",
                "New objects get a UUID `id`, and None as their old key.",
            )
        for table in self._models:
            if table.has_surrogate_key and not table.is_numbered:
                report.change(
                    table.label(*table.key), "It becomes optional, as new objects get a UUID `id`."
                )
        for table, model in self._models.items():
            fields = {
                column.name: [ref.name for ref in model.refs if column in ref.relation.columns]
                + [field.name for field in model.fields if field.column is column]
                for column in table.columns
            }
            report.tables.append(Adopted(table.name, model.name, table.count, fields))
            report.objects += table.count
            for ref in model.sets:
                link = ref.relation.table
                report.tables.append(Adopted(link.name, f"{model.name}.{ref.name}", link.count, {}))
            report.references += sum(ref.relation.resolved for ref in model.refs + model.sets)
