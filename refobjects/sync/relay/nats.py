"""Sync through a NATS JetStream stream.

    STREAM.GROUP.MEMBER.LANE.ITEM.PART.PARTS

An item is cut into as many messages as the server's payload limit calls for. The stream's own list
of subjects says what it holds. Small items, which are most, then arrive in batches through this
member's durable consumer. Large ones, and any that the consumer has already passed, are fetched by
subject, so nothing depends on the consumer's position being right.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from refobjects.errors import RefObjectsError
from refobjects.protocol import limits
from refobjects.sync.relay import items
from refobjects.sync.relay.items import Full, Item
from refobjects.sync.relay.nats_address import NatsAddress
from refobjects.sync.relay.nats_link import Link, TryAgain
from refobjects.sync.relay.visit import Relay

_SMALL = 32 * limits.KiB
_LARGEST = 256 * limits.KiB
"""Keeps each request short on a slow line, whatever the server allows."""
_BATCH = 128
_LINGER = 20_000_000
"""The nanoseconds for which the server keeps a pull open. It may count purged messages as due."""
_HEADROOM = 512
"""The bytes of a payload that are left for NATS's own headers."""
_STORED = 96
"""The most that a stream counts for a message, beside its payload and the names in it."""
_CONSUMER_LIFE = 30 * 24 * 3600.0
"""The server drops a consumer unused for this many seconds, such as an evicted member's."""
_STREAM_EXISTS = 10058


@contextmanager
def connect(address: str, ca_file: Path | None = None) -> Iterator[Relay]:
    parsed, listing = NatsAddress.parse(address, ca_file), _Listing()
    with closing(Link(parsed)) as link:
        yield Relay(str(parsed), lambda group, me: _Stream(link, parsed, listing, group, me))


@dataclass
class _Listing:
    """The subjects last seen, so that polling an unchanged stream costs the same for any group."""

    version: tuple[object, ...] = ()
    subjects: list[str] = field(default_factory=list)
    has_strangers: bool | None = None


class _Stream:
    def __init__(
        self, link: Link, address: NatsAddress, listing: _Listing, group: bytes, me: int
    ) -> None:
        self._listing = listing
        self._link = link
        self._address = address
        self._name = address.stream
        self._prefix = f"{address.stream}.{group.hex()}"
        self._durable = f"{group.hex()}-{items.member_name(me)}"
        self._subjects: dict[Item, list[str]] = {}
        self._unfinished: list[Item] = []
        self._direct = False
        self._largest = -1
        self._limited = False
        self._pending: int | None = None
        """How many messages the consumer has yet to deliver, once it has been asked."""
        self._delivered: dict[str, bytes] = {}
        self._delivered_bytes = 0

    def items(self) -> list[Item]:
        found: dict[tuple[Item, int], dict[int, str]] = defaultdict(dict)
        for subject in self._link.call(self._list):
            with suppress(ValueError):
                member, _, name, part, parts = subject.split(".")[2:]
                publisher = items.parse_member(member)
                if publisher is not None and (item := items.parse(publisher, name)):
                    found[item, int(parts)][int(part)] = subject
        for (item, count), subjects in found.items():
            if len(subjects) == count and sorted(subjects) == list(range(count)):
                self._subjects[item] = [subjects[index] for index in range(count)]
            else:
                self._unfinished.append(item)
        return list(self._subjects)

    async def _list(self, client: Client, timeout: float) -> list[str]:
        known = self._listing
        if known.version:
            info = await self._info(client, timeout)
            if self._version(info) == known.version:
                return known.subjects
        subjects: list[str] = []
        while True:
            wanted = f"{self._prefix}.>"
            info = await self._info(client, timeout, subjects_filter=wanted, offset=len(subjects))
            if not subjects:
                version = self._version(info)
            page = info["state"].get("subjects") or {}
            subjects += page
            if not page or len(subjects) >= info.get("total", 0):
                known.version, known.subjects = version, subjects
                known.has_strangers = None if info["state"]["messages"] > len(subjects) else False
                return subjects

    def torn(self) -> Collection[Item]:
        return ()

    def unlisted(self) -> Mapping[int, str]:
        return {}

    def has_strangers(self) -> bool:
        if self._listing.has_strangers is None:
            self._listing.has_strangers = self._link.call(self._find_strangers)
        return self._listing.has_strangers

    async def _find_strangers(self, client: Client, timeout: float) -> bool:
        info = await self._info(client, timeout, subjects_filter=f"{self._name}.*.*.*.*.0.*")
        return any(
            items.GROUP.fullmatch(subject.split(".")[1]) and not subject.startswith(self._prefix)
            for subject in info["state"].get("subjects") or ()
        )

    def _version(self, info: dict[str, Any]) -> tuple[object, ...]:
        return self._prefix, info["created"], info["state"]["last_seq"], info["state"]["messages"]

    async def _info(self, client: Client, timeout: float, **request: object) -> dict[str, Any]:
        """The library's stream_info() cannot ask for the subjects after the first page."""
        subject = f"{api.DEFAULT_PREFIX}.STREAM.INFO.{self._name}"
        reply = await client.request(subject, json.dumps(request).encode(), timeout)
        info: dict[str, Any] = json.loads(reply.data)
        if "error" in info:
            try:
                APIError.from_error(info["error"])
            except NotFoundError:
                await self._create(client, timeout)
                raise TryAgain("the stream has only just been made") from None
        if not info.get("cluster", {"leader": True}).get("leader"):
            raise TryAgain("the stream has no leader")  # This server's copy may be behind.
        self._require_fit(info["config"])
        return info

    def _require_fit(self, config: dict[str, Any]) -> None:
        if config["retention"] != "limits" or f"{self._name}.>" not in config.get("subjects", ()):
            raise RefObjectsError(
                f"The stream at {self._address} serves something else: sync needs one with limits "
                f"retention and the subject {self._name}.>. Name another stream in the address."
            )
        self._direct = bool(config.get("allow_direct"))
        self._largest = config.get("max_msg_size", -1)
        self._limited = config.get("max_bytes", -1) > 0 or config.get("max_msgs", -1) > 0

    async def _create(self, client: Client, timeout: float) -> None:
        clustered = self._link.clustered
        try:
            await client.jetstream(timeout=timeout).add_stream(
                name=self._name,
                subjects=[f"{self._name}.>"],
                storage=api.StorageType.FILE,
                num_replicas=self._address.replicas or (3 if clustered else 1),
                max_msgs_per_subject=1,
                discard=api.DiscardPolicy.NEW,
                allow_direct=True,
            )
        except APIError as error:
            if error.err_code != _STREAM_EXISTS:
                raise

    def read(self, item: Item) -> bytes | None:
        data = bytearray()
        for subject in self._subjects[item]:
            part = self._from_consumer(subject) if item.size <= _SMALL else None
            if part is None:
                part = self._link.call(self._get, subject)
            if part is None:
                return None
            data += part
            if len(data) > item.size:
                break
        return bytes(data)

    def _from_consumer(self, subject: str) -> bytes | None:
        while subject not in self._delivered:
            if self._pending == 0 or self._delivered_bytes > limits.ROUND:
                return None
            if not self._link.attempt(self._pull):
                self._pending = 0
        data = self._delivered.pop(subject)
        self._delivered_bytes -= len(data)
        return data

    async def _pull(self, client: Client, timeout: float) -> bool:
        stream = client.jetstream(timeout=timeout)
        if self._pending is None:
            try:
                info = await stream.consumer_info(self._name, self._durable)
            except NotFoundError:
                info = await stream.add_consumer(
                    self._name,
                    name=self._durable,
                    durable_name=self._durable,
                    filter_subject=f"{self._prefix}.*.s.>",
                    ack_policy=api.AckPolicy.ALL,
                    inactive_threshold=_CONSUMER_LIFE,
                )
            self._pending = info.num_pending or 0
        if not self._pending:
            return False
        batch = await self._next(client, timeout, min(self._pending, _BATCH))
        if not batch:  # They were purged, or the consumer's leader has changed.
            return False
        for message in batch:
            self._delivered[message.subject] = message.data
            self._delivered_bytes += len(message.data)
        self._pending = batch[-1].metadata.num_pending
        await batch[-1].ack()
        return True

    async def _next(self, client: Client, timeout: float, count: int) -> list[Msg]:
        """The library's fetch() would have the server wait for as long as a slow line may take."""
        replies = await client.subscribe(client.new_inbox())
        try:
            await client.publish(
                f"{api.DEFAULT_PREFIX}.CONSUMER.MSG.NEXT.{self._name}.{self._durable}",
                json.dumps({"batch": count, "no_wait": True, "expires": _LINGER}).encode(),
                replies.subject,
            )
            batch: list[Msg] = []
            # The status that ends a short batch has no subject for an acknowledgement.
            while len(batch) < count and (message := await replies.next_msg(timeout)).reply:
                batch.append(message)
            return batch
        finally:
            await replies.unsubscribe()

    async def _get(self, client: Client, timeout: float, subject: str) -> bytes | None:
        stream = client.jetstream(timeout=timeout)
        # Any server answers a direct request, even one that lags. Only the leader's "no" is final.
        for direct in (True, False) if self._direct else (False,):
            with suppress(NotFoundError):
                message = await stream.get_msg(self._name, subject=subject, direct=direct)
                return message.data or b""
        return None

    def write(self, item: Item, data: bytes) -> None:
        largest = min(self._link.max_payload, _LARGEST)
        if self._largest > 0:
            largest = min(largest, self._largest)
        step = max(largest - _HEADROOM, largest // 2)
        starts = range(0, len(data) or 1, step)
        stem = self._stem(item, "s" if item.size <= _SMALL else "l")
        if self._limited:
            size = len(data) + len(starts) * (len(stem) + len(self._name) + _STORED)
            self._link.call(self._require_room, len(starts), size)
        for part, start in enumerate(starts):
            subject = f"{stem}.{part}.{len(starts)}"
            try:
                self._link.call(self._publish, subject, data[start : start + step])
            except Full:
                if part:
                    self.remove(item)
                raise

    async def _require_room(self, client: Client, timeout: float, count: int, size: int) -> None:
        """A stream that discards its old messages would take these, and drop what is still due."""
        info = await self._info(client, timeout)
        for limit, unit, more in (("max_bytes", "bytes", size), ("max_msgs", "messages", count)):
            if 0 < info["config"].get(limit, -1) < info["state"][unit] + more:
                raise Full(f"maximum {unit} exceeded")

    def _stem(self, item: Item, lane: str) -> str:
        return f"{self._prefix}.{items.member_name(item.publisher)}.{lane}.{item.name}"

    async def _publish(self, client: Client, timeout: float, subject: str, data: bytes) -> None:
        """Safe to repeat: the subject is this part's alone."""
        await client.jetstream().publish(subject, data, timeout, stream=self._name)

    def remove(self, item: Item) -> None:
        self._link.call(self._purge, f"{self._stem(item, '*')}.>")

    async def _purge(self, client: Client, timeout: float, subjects: str) -> None:
        with suppress(NotFoundError):
            await client.jetstream(timeout=timeout).purge_stream(self._name, subject=subjects)

    def sweep(self, publishers: Collection[int]) -> None:
        for item in list(self._unfinished):
            if item.publisher in publishers and item not in self._subjects:
                self.remove(item)
                self._unfinished.remove(item)
