"""Power cuts and I/O errors: a sample of what `make crashes` runs, and proof that it can fail."""

import random
import signal
from itertools import islice

import pytest

from refobjects import RefObjectsError
from tests.crashes import misfortunes
from tests.crashes.scenarios import WRITING, converge, pair, records

pytestmark = pytest.mark.usefixtures("strace")


@pytest.mark.parametrize("name", WRITING)
def test_a_power_cut_loses_nothing(stage, name):
    assert len(list(islice(misfortunes.power_cuts(stage(name), random.Random(name)), 6))) == 6


@pytest.mark.parametrize("name", ["commit", "sync"])
def test_without_synchronous_a_power_cut_does_lose_work(stage, name):
    cuts = misfortunes.power_cuts(stage(name), random.Random(name), pragma="synchronous = OFF")
    with pytest.raises((AssertionError, RefObjectsError)) as caught:
        list(islice(cuts, 100))
    assert "power cut of" in caught.value.__notes__[0]


@pytest.mark.parametrize("name", WRITING)
def test_an_io_error_is_explained_and_loses_nothing(stage, name):
    assert any(islice(misfortunes.io_errors(stage(name), random.Random(name)), 20))


def test_a_commit_that_a_kill_left_unsynced_is_made_safe_before_a_peer_hears_of_it(stage):
    stage = stage("commit")
    _, calls = stage.trace()
    acknowledged = [call.data for call in calls].index(["acknowledged", "one"])
    last = next(call for call in calls[acknowledged::-1] if call.name in misfortunes.SYNCS)
    stage.reset()
    killed, first = stage.trace(inject=f"{last.name}:signal=KILL:when={last.turn}")
    assert (killed.exit, killed.acknowledged) == (-signal.SIGKILL, [])
    _, second = stage.trace(act="tell")
    told = [call.data for call in second].index(["acknowledged", "told"])
    disk = misfortunes.replayed(stage, first + second[:told])
    for seed in range(4):
        stage.reset(disk.after(random.Random(seed), ["a"]))
        with pair(stage.folder) as (a, b):
            assert records(a) == records(b) == ["first", "one"]
            converge(a, b)


def test_whichever_read_fails_in_a_session_the_error_is_a_storage_error(stage):
    stage, kinds = stage("commit"), []
    while not kinds or kinds[-1]:
        stage.reset()
        fate, _ = stage.trace(act="browse", inject=f"pread64:error=EIO:when={len(kinds) + 1}+")
        kinds.append(
            [(kind, kind == "StorageError" or trace) for kind, _, trace in fate.all("error")]
        )
    assert len(kinds) > 20
    assert [one for one in kinds[:-1] if one != [("StorageError", True)]] == []
