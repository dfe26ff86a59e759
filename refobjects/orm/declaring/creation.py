"""From models to the SQL that creates their tables."""

from __future__ import annotations

from typing import Any

from sqlalchemy.dialects import sqlite
from sqlalchemy.schema import CreateIndex, CreateTable

from refobjects.orm.declaring.family import Family
from refobjects.store import file_format

_DIALECT = sqlite.dialect()


def definitions(family: Family) -> list[str]:
    """The statements that create all the models' tables, unmanaged ones too, at no revision."""
    statements = []
    for table in family.metadata.tables.values():
        indexes = sorted(table.indexes, key=lambda index: index.name or "")
        elements: list[Any] = [CreateTable(table), *map(CreateIndex, indexes)]
        for element in elements:
            statements.append(str(element.compile(dialect=_DIALECT)).strip())
    return statements + file_format.stamp([file_format.NO_REVISION])
