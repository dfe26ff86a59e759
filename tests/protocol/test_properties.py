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
        pytest.param("merging:effectors", 150, {"BadMessage", "applied"}, marks=pytest.mark.large),
        pytest.param(
            "merging:merged_changes", 80, {"BadMessage", "applied"}, marks=pytest.mark.large
        ),
        pytest.param("merging:raw_bytes", 500, {"BadMessage", "applied"}, marks=pytest.mark.long),
        pytest.param("merging:oversized", 100, {"BadMessage"}, marks=pytest.mark.long),
    ],
)
def test_a_message_is_refused_or_applied_within_a_memory_cap(
    tmp_path, campaign, examples, outcomes
):
    result = child("tests.protocol.campaigns", campaign, tmp_path, examples)
    assert outcomes <= result["outcomes"].keys()
    assert result["growth"] < MEMORY_CAP


@pytest.mark.parametrize(
    ("kind", "examples"),
    [
        pytest.param("text", 300, marks=pytest.mark.large),
        *(pytest.param(k, 30_000, marks=pytest.mark.long) for k in ("text", "sum", "keys")),
    ],
)
def test_a_forged_change_is_refused_or_leaves_a_field_that_can_be_edited(kind, examples):
    outcomes = child("tests.protocol.changes", kind, examples)
    assert min(outcomes["applied"], outcomes["refused"]) > examples / 2
