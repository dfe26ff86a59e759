"""Checks what a browser sends, before it gets near the database."""

from typing import Any, TypeVar
from uuid import UUID

from sqlalchemy.orm import Session

from demo_app.models import Base

M = TypeVar("M", bound=Base)
T = TypeVar("T")


class Invalid(Exception):
    """A request that cannot be carried out. The message is for the user."""


class Form:
    def __init__(self, values: Any) -> None:
        if not isinstance(values, dict):
            raise Invalid("Send a JSON object.")
        self._values: dict[str, Any] = values

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def verbatim(self, key: str) -> str:
        value = self._values.get(key, "")
        if not isinstance(value, str) or any(c == "\0" or "\ud800" <= c <= "\udfff" for c in value):
            raise Invalid(f"The {key} must be text.")
        return value

    def text(self, key: str, *, longest: int = 200) -> str:
        value = self.verbatim(key).strip()
        if not value:
            raise Invalid(f"The {key} cannot be empty.")
        if len(value) > longest:
            raise Invalid(f"The {key} can have at most {longest} characters.")
        return value

    def flag(self, key: str) -> bool:
        value = self._values.get(key)
        if not isinstance(value, bool):
            raise Invalid(f"Set {key} to true or false.")
        return value

    def choice(self, key: str, options: dict[str, T]) -> T:
        if (value := self.text(key)) not in options:
            raise Invalid(f"The {key} must be one of: {', '.join(options)}.")
        return options[value]

    def id(self, key: str = "id") -> UUID:
        try:
            return UUID(self.text(key))
        except ValueError:
            raise Invalid(f"The {key} is not a valid id.") from None

    def ids(self, key: str) -> set[UUID]:
        values = self._values.get(key)
        if not isinstance(values, list):
            raise Invalid(f"The {key} must be a list.")
        return {Form({"id": value}).id() for value in values}

    def one(self, session: Session, model: type[M], key: str = "id") -> M:
        """The object with the id given under `key`."""
        found = session.get(model, self.id(key))
        if found is None:
            raise Invalid(f"That {model.__tablename__} has been deleted.")
        return found

    def one_or_none(self, session: Session, model: type[M], key: str) -> M | None:
        return self.one(session, model, key) if self._values.get(key) else None
