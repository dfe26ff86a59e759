"""What a written revision says of each operation that erases data, or changes how it is read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from alembic.operations import MigrateOperation, ops

from refobjects.migrations.authoring.revision_source import call

_IN_PLACE = "in place of the operations on both"
FIRST_EVENTS = (
    "A replica from before this first revision is taken to have run it. If it is older than the "
    "DDL events too, Base.metadata.create_all(replica.engine) adds what they make."
)


def _inline(function: str, /, *arguments: object, **options: object) -> str:
    return " ".join(call(function, *arguments, **options).split())


def _dropped(names: Iterable[str], what: str) -> str:
    return f"This drops {', '.join(names)}, and erases {what} on every device."


def _or_renamed(come: list[str], rename: str) -> str:
    return (
        f" It adds {', '.join(come)}, and autogenerate cannot tell that from a rename. "
        f"For a rename, put {rename} {_IN_PLACE}."
    )


def models_dropped(gone: list[str], come: list[str]) -> str:
    told = _dropped(gone, "those objects")
    return told + _or_renamed(come, _inline("op.rename_table", gone[0], come[0])) if come else told


def columns_dropped(table: str, gone: list[str], come: list[str], link: str) -> str:
    """`link` is the operation that would make a new Ref of the first, if there is such a Ref."""
    told = _dropped((f"{table}.{name}" for name in gone), "those values")
    if come:
        told += _or_renamed(
            come, _inline("op.alter_column", table, gone[0], new_column_name=come[0])
        )
    if link:
        told += f" If they are the links of a new Ref, put {' '.join(link.split())} {_IN_PLACE}."
    return told


def references_dropped(table: str, gone: list[str], come: list[str]) -> str:
    told = _dropped((f"{table}.{name}" for name in gone), "those links")
    if come:
        told += _or_renamed(come, _inline("op.rename_ref", table, gone[0], come[0]))
    return told


def replaced(table: str, name: str, is_column: bool) -> str:
    """Something else takes its name, so it goes before any backfill could read it."""
    old = f"old_{name}"
    rename = (
        _inline("op.alter_column", table, name, new_column_name=old)
        if is_column
        else _inline("op.rename_ref", table, name, old)
    )
    return (
        _dropped([f"{table}.{name}"], "its values" if is_column else "its links")
        + f" What takes its place gets none of them. To carry them over, put {rename} in place "
        f"of the drop, copy them by op.execute(), and drop {old} last."
    )


def no_longer_computed(table: str, name: str) -> str:
    return (
        f"{table}.{name} is no longer computed, and does not keep its values. To keep them, set "
        f'it to its formula: op.execute("UPDATE {table} SET {name} = ...") after its add_column.'
    )


def unreferenced(table: str, cause: str) -> str:
    return f"{cause}, so collect() deletes each {table} that nothing refers to any more."


def duplicates_merged(table: str, uniques: list[tuple[str, ...]]) -> str:
    same = ", or the same ".join(" and ".join(unique) for unique in uniques)
    return (
        f"After the upgrade, the objects of {table} that have the same {same} become one. The "
        "first stays and gets every referrer, and the others' values are erased on every device. "
        "To keep some apart, give them other values by an UPDATE."
    )


def ordered(table: str, name: str, source: str | None) -> str:
    return (
        f"The lists of {table}.{name} begin in the order of {table}.{source or 'id'}. If another "
        "column has their order, name it by order_by=."
    )


def cycles_shown(table: str, name: str) -> str:
    return (
        f"A cycle in {table}.{name} that is listed as a conflict will show, and be listed no more. "
        "Settle those first, if the app finds its objects from their roots."
    )


def unordered(table: str, name: str) -> str:
    return _dropped([f"{table}.{name}_position"], f"the order of the lists of {table}.{name}")


def converted(table: str, name: str) -> str:
    return (
        f"The values of {table}.{name} are converted. A device that holds one which its new type "
        "cannot hold unchanged refuses to upgrade. To take any, give convert_column an otherwise=, "
        "or follow it with an UPDATE."
    )


def outdated(table: str, name: str, rule: str) -> str:
    return (
        f"{rule} stays as it was written for the old values of {table}.{name}. If it spells any of "
        "them out, it will no longer hold or match: correct it in the model, and start again."
    )


def members_gone(table: str, name: str, gone: list[str]) -> str:
    return f"{table}.{name} can no longer be {', '.join(gone)}."


def no_longer_enum(table: str, name: str) -> str:
    return f"{table}.{name} is no Enum any more. It holds its members' names, as they were stored."


def linked(table: str, column: str, target: str, key: str | None, required: bool) -> str:
    sought = f"that id or {key}" if key else "that id"
    remedy = (
        "mend such values, put an UPDATE first"
        if required
        else "drop such values, add otherwise=None"
    )
    return (
        f"Each value of {table}.{column} becomes a link to the {target} with {sought}. If another "
        "column is meant, name it by key=. A device that holds a value which matches no one "
        f"{target} refuses to upgrade. To {remedy}."
    )


def required(table: str, name: str, value: object) -> str:
    return (
        f"{table}.{name} becomes required, so each None in it turns into {value!r}. For other "
        f'values, put op.execute("UPDATE {table} SET {name} = ... WHERE {name} IS NULL") first.'
    )


def redefined(table: str) -> str:
    return (
        f"A DDL event now makes the local table {table} otherwise. To make it anew would erase its "
        "rows, so it stays as it is. Change it by op.execute()."
    )


def refilled(table: str) -> str:
    return f"This empties the local table {table}, and keeps only what its triggers put back."


def of_own_tables(operations: Iterable[MigrateOperation]) -> Iterator[str]:
    """Alembic writes the operations on the tables that do not replicate."""
    for one in operations:
        if isinstance(one, ops.OpContainer):
            yield from of_own_tables(one.ops)
        elif isinstance(one, ops.DropTableOp):
            yield _dropped([f"the local table {one.table_name}"], "its rows")
        elif isinstance(one, ops.DropColumnOp):
            yield _dropped([f"{one.table_name}.{one.column_name}"], "its values")
        elif isinstance(one, ops.AlterColumnOp) and one.modify_type is not None:
            yield (
                f"{one.table_name}.{one.column_name} changes its type in a local table, where "
                "Alembic converts by SQLite's CAST. That turns text which is no number into 0, "
                "and a date into its year. Copy the values to a new column instead."
            )
