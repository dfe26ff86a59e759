"""Members on release 1 and on the current code share a relay that is too small."""

import random

import pytest

from tests.releases.device import Refused, assert_in_step
from tests.releases.test_syncing import new, old
from tests.sync.servers import NatsServer

__all__ = ["new", "old"]


@pytest.mark.parametrize("writes", ["old", "new"])
def test_f44_eight_megabytes_pass_through_a_stream_of_five(old, new, tmp_path, writes):
    writer, reader = (old, new) if writes == "old" else (new, old)
    rng, artist = random.Random(1), writer.add("Artist", name="Joni")
    for _ in range(16):
        writer.add_cover(writer.add("Album", title="", artist_id=artist), rng.randbytes(500_000))
    with NatsServer(tmp_path / "nats") as server:
        limit = {"max_bytes": 5_000_000, "discard": "new"}
        server.ask(lambda js: js.add_stream(name="s", subjects=["s.>"], **limit))
        address = f"nats://{server.host}/s"
        with pytest.raises(Refused, match="PeerUnavailable"):
            writer.call("sync", address)
        for device in (reader, writer, reader):
            device.call("sync", address)
    assert_in_step(old, new)
