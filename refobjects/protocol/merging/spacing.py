"""Keeping words apart that a merge has put side by side.

Two rewrites of "100" would read "150200". So each edit is stored between two seams, which are no
part of the text. Nobody edits inside a word, so a seam with a letter on both sides comes from a
merge, and shows as a space. So do two seams between a sentence's end and a word.

A character that would be taken for a seam is stored as an escape. So is a *wide* one, such as an
emoji: Yjs counts it as two, and an update that cut it in half would spoil the text for good.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from refobjects.protocol.merging.words import LETTER, Hunk, joined

_SEAM, _ESCAPE = "\x1f", "\x1e"
_ESCAPED = str.maketrans({_SEAM: f"{_ESCAPE}s", _ESCAPE: f"{_ESCAPE}e"})
_WIDE = re.compile("[\U00010000-\U0010ffff]")
_ESCAPED_WIDE = re.compile(f"{_ESCAPE}((?:0[1-9a-f]|10)[0-9a-f]{{4}})")
_ANY_ESCAPED = re.compile(f"{_ESCAPE}[se]|{_ESCAPED_WIDE.pattern}")
_SEAMS = re.compile(f"({_SEAM}+)")
_AFTER_WORD = f"(?<={LETTER.pattern}{_SEAM})(?<!{_ESCAPE}[se]{_SEAM}){_SEAM}*"
_AFTER_SENTENCE = f"(?<=[.,;:!?]{_SEAM}){_SEAM}+"
_SPACE = re.compile(f"{_SEAM}(?:{_AFTER_WORD}|{_AFTER_SENTENCE})(?={LETTER.pattern})")
"""The seams that show as a space."""


def seamed(text: str) -> str:
    escaped = _WIDE.sub(lambda wide: f"{_ESCAPE}{ord(wide[0]):06x}", text.translate(_ESCAPED))
    return f"{_SEAM}{escaped}{_SEAM}" if text else _SEAM


def seams_in(data: bytes) -> int:
    return data.count(_SEAM.encode())


def shown(stored: str) -> str:
    return _unescaped(_SPACE.sub(" ", _widened(stored)).replace(_SEAM, ""))


def _widened(stored: str) -> str:
    return _ESCAPED_WIDE.sub(lambda found: chr(int(found[1], 16)), stored)


def _unescaped(text: str) -> str:
    return text.replace(f"{_ESCAPE}s", _SEAM).replace(f"{_ESCAPE}e", _ESCAPE)


class Spaced:
    """A stored text, and how it shows."""

    def __init__(self, stored: str) -> None:
        pieces = self._pieces = _SEAMS.split(stored)
        if _ESCAPE in stored:
            pieces = _SEAMS.split(stored := _widened(stored))
        places = list(accumulate(map(len, pieces), initial=0))
        spaces = [bisect_left(places, seams.start()) for seams in _SPACE.finditer(stored)]
        parts = [""] * len(pieces)
        parts[::2] = map(_unescaped, pieces[::2]) if _ESCAPE in stored else pieces[::2]
        for at in spaces:
            parts[at] = " "
        self._starts = list(accumulate(map(len, parts), initial=0))
        self._offsets = list(accumulate(map(len, map(str.encode, self._pieces)), initial=0))
        """Where each piece begins: in the shown characters, and in the stored bytes."""
        self._spaces = {self._starts[at] for at in spaces}
        self.text = "".join(parts)

    def stored(self, hunks: Sequence[Hunk]) -> Iterator[Hunk]:
        """The same hunks for the stored text, by its bytes. They replace the seams beside them."""
        wider: list[Hunk] = []
        for at, (start, stop, text) in enumerate(hunks):
            if start - 1 in self._spaces and not (wider and wider[-1].stop == start):
                start, text = start - 1, f" {text}"
            if stop in self._spaces and not (at + 1 < len(hunks) and hunks[at + 1].start == stop):
                stop, text = stop + 1, f"{text} "
            wider.append(Hunk(start, stop, text))
        for start, stop, text in joined(wider):
            first = bisect_left(self._starts, start)
            first -= self._starts[first] > start
            last = bisect_right(self._starts, stop) - 1
            yield Hunk(self._offset(first, start), self._offset(last, stop), seamed(text))

    def _offset(self, piece: int, position: int) -> int:
        length = position - self._starts[piece]
        stored = self._pieces[piece] if length else ""
        for found in _ANY_ESCAPED.finditer(stored):
            if found.start() >= length:
                break
            length += len(found[0]) - 1
        return self._offsets[piece] + len(stored[:length].encode())
