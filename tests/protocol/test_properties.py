"""Whatever a message has been through, it is refused with nothing changed, or applied soundly.

`Target.feed` passes that verdict on each example. The counts here show that both outcomes occur.
"""

import pytest

from tests.memory import child

MEMORY_CAP = 200
"""The megabytes by which the process may grow, the making of the messages included."""


@pytest.mark.parametrize(
    ("campaign", "examples", "outcomes"),
    [
        ("damaged", 150, {"BadMessage"}),
        ("raw_bytes", 150, {"BadMessage", "applied"}),
        ("headers", 200, {"BadMessage", "applied", "ReplicaForked"}),
        ("spans", 150, {"BadMessage", "applied", "ReplicaForked"}),
        ("effectors", 400, {"BadMessage", "applied"}),
        ("oversized", 50, {"BadMessage"}),
    ],
)
def test_a_message_is_refused_or_applied_within_a_memory_cap(
    tmp_path, campaign, examples, outcomes
):
    result = child("tests.protocol.campaigns", campaign, tmp_path, examples)
    assert outcomes <= result["outcomes"].keys()
    assert result["growth"] < MEMORY_CAP
