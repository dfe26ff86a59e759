"""Base classes of other libraries, which map their models in their own way."""

from __future__ import annotations

from refobjects.errors import DeclarationError

_REMEDIES = {
    "flask_sqlalchemy": (
        "Flask-SQLAlchemy",
        "In place of db.session, use scoped_session(replica.sessionmaker()), and call its remove() "
        "from app.teardown_appcontext.",
    ),
    "sqlmodel": (
        "SQLModel",
        "Keep SQLModel classes without table=True as the API's schemas, and fill them with "
        "model_validate(obj).",
    ),
}


def refuse(given: object) -> None:
    """Raises if it is one of their classes, or Flask-SQLAlchemy's `db`."""
    classes = (*getattr(given, "__mro__", ()), *type(given).__mro__)
    for package in {cls.__module__.partition(".")[0] for cls in classes} & _REMEDIES.keys():
        library, remedy = _REMEDIES[package]
        name = given.__name__ if isinstance(given, type) else type(given).__name__
        raise DeclarationError(
            f"{name} belongs to {library}, whose models cannot replicate. Derive them from "
            f"`class Base(refobjects.Model)` instead, with Mapped and Ref fields. {remedy}"
        )
