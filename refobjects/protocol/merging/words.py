"""The difference between two texts, by whole words, and by characters in scripts without spaces.

By characters, "100" to "150" and "100" to "200" would merge into "250", which nobody wrote.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from refobjects.protocol.merging.matching import matches

_UNSPACED = (
    r"\u0e00-\u109f\u1780-\u17ff"  # Thai, Lao, Tibetan and Myanmar; Khmer
    r"\u2e80-\u312f\u3190-\u9fff\uf900-\ufaff\uff00-\uff9f\U00020000-\U0003ffff"  # CJK, no Hangul
)
_PUNCTUATION = r"\x00-/:-@\[-^`{-\xa9\xab\xbb\xbf\u2010-\u205e"
LETTER = re.compile(rf"[^\s{_PUNCTUATION}{_UNSPACED}]")
"""What words are made of. Unlike `\\w`, it takes in combining marks and emoji."""
_TOKEN = re.compile(
    rf"{LETTER.pattern}+(?:[-.,:'\u2019/@]{LETTER.pattern}+)*|\r\n|[ \t]+|.", re.DOTALL
)
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class Hunk(NamedTuple):
    """Replaces a stretch of the old text."""

    start: int
    stop: int
    text: str


def difference(old: str, new: str) -> list[Hunk]:
    """In order, and apart from each other. A rewritten phrase is one hunk, with its spaces."""
    hunks: list[Hunk] = []
    for lines in _changes(_LINE.findall(old), _LINE.findall(new)):
        tokens = _TOKEN.findall(old[lines.start : lines.stop])
        for start, stop, text in _changes(tokens, _TOKEN.findall(lines.text)):
            start, stop = lines.start + start, lines.start + stop
            if hunks and not (between := old[hunks[-1].stop : start]).strip(" \t"):
                last = hunks.pop()
                start, text = last.start, last.text + between + text
            hunks.append(Hunk(start, stop, text))
    return hunks


def _changes(old: Sequence[str], new: Sequence[str]) -> Iterator[Hunk]:
    head, before, after = _trimmed(old, new)
    offsets = list(accumulate(map(len, before), initial=sum(map(len, old[:head]))))
    start = first = 0
    for stop, last in (*matches(before, after), (len(before), len(after))):
        if before[start:stop] != after[first:last]:
            same, removed, added = _trimmed(before[start:stop], after[first:last])
            yield Hunk(offsets[start + same], offsets[start + same + len(removed)], "".join(added))
        start, first = stop + 1, last + 1


def _trimmed(old: Sequence[str], new: Sequence[str]) -> tuple[int, Sequence[str], Sequence[str]]:
    """How many pieces both begin with, and each without those and the ones that both end with."""
    shorter = min(len(old), len(new))
    head = next((at for at in range(shorter) if old[at] != new[at]), shorter)
    tail = next((at for at in range(shorter - head) if old[~at] != new[~at]), shorter - head)
    return head, old[head : len(old) - tail], new[head : len(new) - tail]


def rebased(loaded: str, new: str, present: str) -> list[Hunk]:
    """The difference between `loaded` and `new`, as hunks of a text that has changed meanwhile.

    They remove only what was loaded, and add only what the text has not got at that place already.
    """
    mine = difference(loaded, new)
    if loaded == present:
        return mine
    theirs = difference(loaded, present)
    hunks, same_place = [], {one[:2]: index for index, one in enumerate(theirs)}
    shifts = list(accumulate((len(t.text) - (t.stop - t.start) for t in theirs), initial=0))
    at = 0
    for start, stop, text in mine:
        if (index := same_place.get((start, stop))) is not None:
            hunks += _beyond(theirs[index].text, text, start + shifts[index])
            continue
        while at < len(theirs) and theirs[at].start <= stop:
            if start < theirs[at].start:
                hunks.append(Hunk(start + shifts[at], theirs[at].start + shifts[at], ""))
            start, at = max(start, theirs[at].stop), at + 1
        start = max(start, theirs[at - 1].stop) if at else start
        hunks.append(Hunk(start + shifts[at], max(start, stop) + shifts[at], text))
    return joined([hunk for hunk in hunks if hunk.text or hunk.start < hunk.stop])


def _beyond(had: str, text: str, offset: int) -> list[Hunk]:
    """The insertions that give a stretch the words of another text too."""
    return [Hunk(offset + stop, offset + stop, more) for _, stop, more in difference(had, text)]


def joined(hunks: Sequence[Hunk]) -> list[Hunk]:
    """Makes one of those that touch."""
    found: list[Hunk] = []
    for hunk in hunks:
        if found and found[-1].stop == hunk.start:
            found[-1] = Hunk(found[-1].start, hunk.stop, found[-1].text + hunk.text)
        else:
            found.append(hunk)
    return found
