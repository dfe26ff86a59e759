"""What merged fields and ordered lists cost, beside plain fields and short lists."""

from __future__ import annotations

import random
import string
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import UUID

from sqlalchemy.orm import Mapped

from benchmarks.measuring import Line, Samples, ratio, require, require_sound, size
from refobjects import Backrefs, Model, Ref, Replica, backrefs, merged, ref

TEXT = 100_000
LENGTHS = (10, 10_000)
_MARGIN = 200


class Base(Model):
    pass


class Page(Base):
    number: Mapped[int]
    plain: Mapped[str]
    total: Mapped[int] = merged("sum")
    text: Mapped[str] = merged("text")


class Lane(Base):
    cards: Backrefs[Card] = backrefs("lane")


class Card(Base):
    lane: Ref[Lane] = ref(ordered=True)


def run(rounds: int, lengths: tuple[int, int] = LENGTHS) -> list[Line]:
    with (
        TemporaryDirectory() as folder,
        Replica.create(Path(folder, "one.db"), Base) as one,
        one.clone(Path(folder, "other.db")) as other,
    ):
        lines = [*_edits(one, other, rounds), *_moves(one, other, rounds, lengths)]
        require(not one.check(against=other), "the replicas differ")
        require_sound(other)
    return lines


def _send(one: Replica, other: Replica) -> int:
    """Returns the bytes of the message that carries what `one` has just written."""
    message = one.changes(since=other.summary())
    require(other.apply(message).received == 1, "the message did not carry one entry")
    one.sync(other)
    return len(message)


def _edits(one: Replica, other: Replica, rounds: int) -> list[Line]:
    """Each edit of a text replaces one word. The words are random, and so compress badly."""
    rng, samples = random.Random(1), Samples()

    def word() -> str:
        return "".join(rng.choices(string.ascii_lowercase, k=7))

    words = [word() + ("\n" if at % 10 == 9 else " ") for at in range(TEXT // 8)]
    fields = ("number", "total", "plain", "text")
    with one.begin() as session:
        pages = {name: Page(number=0, total=0, plain="", text="") for name in fields}
        pages["plain"].plain = pages["text"].text = "".join(words)
        session.add_all(pages.values())
    one.sync(other)
    for turn in range(1 + rounds):
        at = rng.randrange(len(words))
        words[at] = word() + words[at][-1]
        for name, page in pages.items():
            value = "".join(words) if name in ("plain", "text") else turn + 1
            with samples.time(name, collect=False), one.begin() as session:
                setattr(session.get_one(Page, page.id), name, value)
            samples.add(f"{name} {'later' if turn else 'first'}", _send(one, other))
            with other.session() as session:
                require(getattr(session.get_one(Page, page.id), name) == value, "an edit is lost")

    def sent(work: str, turn: str) -> Line:
        ours, integer = samples[f"text {turn}"], samples[f"number {turn}"]
        target = f"< {_MARGIN} B more"
        return Line(work, size(ours), size(integer), "", target, ours < integer + _MARGIN)

    return [
        sent("Sent for the first edit of a 100 kB text, beside an integer's", "first"),
        sent("... for a later edit", "later"),
        Line(
            "... beside a plain text's", size(samples["text later"]), size(samples["plain later"])
        ),
        ratio("An edit of that text, beside a plain text's", samples["text"], samples["plain"]),
        ratio("An edit of a sum, beside an integer's", samples["total"], samples["number"]),
    ]


def _moves(one: Replica, other: Replica, rounds: int, lengths: tuple[int, int]) -> list[Line]:
    rng, samples = random.Random(1), Samples()
    with one.begin() as session:
        lanes = [Lane(cards=[Card() for _ in range(length)]) for length in lengths]
        session.add_all(lanes)
        orders = [[card.id for card in lane.cards] for lane in lanes]
    one.sync(other)
    for _ in range(rounds):
        for order in orders:
            moved = order.pop(start := rng.randrange(len(order)))
            stop = rng.choice([at for at in range(len(order)) if at != start])
            with samples.time(f"time {len(order) + 1}", collect=False), one.begin() as session:
                session.get_one(Card, moved).move_before(session.get_one(Card, order[stop]))
            order.insert(stop, moved)
            samples.add(f"bytes {len(order)}", _send(one, other))
    for lane, order in zip(lanes, orders, strict=True):
        require(_order(other, lane.id) == order, "a list is out of order")
    short, long = lengths
    work = f"A move in a list of {long:,}, beside one of {short}"
    return [
        ratio(work, samples[f"time {long}"], samples[f"time {short}"], 1.25),
        ratio("... sent", samples[f"bytes {long}"], samples[f"bytes {short}"], 1.05, size),
    ]


def _order(replica: Replica, lane: UUID) -> list[UUID]:
    with replica.session() as session:
        return [card.id for card in session.get_one(Lane, lane).cards]
