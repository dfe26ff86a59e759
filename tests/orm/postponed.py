"""Models whose annotations are all strings."""

from __future__ import annotations

from sqlalchemy.orm import Mapped

import refobjects as ro
from refobjects import Backrefs, Model, RefSet, backrefs
from refobjects import Ref as Reference


class Base(Model):
    pass


class Shelf(Base):
    books: Backrefs[Book] = backrefs("shelf", order_by="Book.title")
    favourites: RefSet[Book]


class Book(Base):
    title: Mapped[str]
    shelf: Reference[Shelf]
    prequel: ro.Ref[Book | None]


def at_module_level():
    return Base, Shelf, Book


def in_a_function():
    """The names are also the module's, and `Optional` is not among its globals."""
    from typing import Optional

    class Base(Model):
        pass

    class Shelf(Base):
        books: Backrefs["Book"] = backrefs("shelf", order_by="Book.title")  # noqa: UP037
        favourites: RefSet[Book]

    class Book(Base):
        title: Mapped[str]
        shelf: Reference[Shelf]
        prequel: Reference[Optional[Book]]  # noqa: UP045

    return Base, Shelf, Book
