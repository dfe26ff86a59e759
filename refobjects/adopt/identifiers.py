"""Python and SQL names for whatever the source calls things."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import count

from refobjects.orm.declaring.family import snake_case
from refobjects.orm.model import Model

_LONGEST = 60
_LETTERS = str.maketrans(
    {"ß": "ss", "æ": "ae", "Æ": "Ae", "œ": "oe", "Œ": "Oe", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}
)
NOT_CLASSES = {
    *("Base", "Model", "Ref", "RefSet", "Backrefs", "Mapped", "Any", "Decimal"),
    *("Untyped", "Self", "I", "O", *keyword.kwlist),
}
"""The names that the module of models uses, or that Python or a linter does not allow."""
NOT_ATTRIBUTES = {
    *("id", "metadata", "registry", "self", "mro", "l", *keyword.kwlist, *dir(Model)),
    *("sa", "dt", "ref", "backrefs", "mapped_column", "int", "float", "str", "bytes", "bool"),
}


class Names:
    """One namespace."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)

    def claim(self, *wishes: str, free: Callable[[str], bool] = lambda name: True) -> str:
        """The first wish that is free, or else the last one with a number."""
        name = next(n for n in _candidates(wishes) if n not in self.taken and free(n))
        self.taken.add(name)
        return name


def _candidates(wishes: tuple[str, ...]) -> Iterator[str]:
    yield from wishes
    stem = wishes[-1].rstrip("_")
    yield from (f"{stem}{'' if stem[0].isupper() else '_'}{number}" for number in count(2))


def snake(name: str, fallback: str) -> str:
    """A lower-case identifier. Latin letters lose their accents; other scripts are kept."""
    letters = "".join(map(_plain, unicodedata.normalize("NFKC", name).translate(_LETTERS)))
    text = unicodedata.normalize("NFKC", snake_case(letters))
    text = re.sub("_+", "_", "".join(c if f"a{c}".isidentifier() else "_" for c in text))
    text = text[:_LONGEST].strip("_")
    return text if text.isidentifier() else f"{fallback}_{text}".rstrip("_")


def _plain(char: str) -> str:
    base = unicodedata.normalize("NFD", char)[0]
    return base if base.isascii() else char


def camel(identifier: str) -> str:
    joined = "".join(word[:1].upper() + word[1:] for word in identifier.split("_"))
    return unicodedata.normalize("NFKC", joined)


def plural(noun: str) -> str:
    if not noun.isascii() or re.search("([^su]s|people|children|[0-9_])$", noun):
        return noun
    if re.search("[^aeiou]y$", noun):
        return f"{noun[:-1]}ies"
    return f"{noun}es" if re.search("(s|x|z|ch|sh)$", noun) else f"{noun}s"
