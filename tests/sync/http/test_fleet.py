import multiprocessing
from collections import defaultdict
from contextlib import ExitStack, closing

import pytest

from refobjects import Replica
from tests.helpers import assert_agree, column
from tests.music import Album, Artist, Base
from tests.sync.http import fleet
from tests.sync.http.network import PATIENCE, Link, active, address_of, command

DEVICES = 20
KILLED_AFTER = {2, 30, 60}
"""Counts of answered syncs. At the first, most devices are still joining."""


def processes():
    """A fork server imports the library once for all."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([fleet.__name__, "refobjects.sync.http.client", "httpcore"])
    return context


@pytest.mark.large
def test_twenty_processes_converge_through_a_hub_that_is_killed(tmp_path, stack):
    path, context, told = tmp_path / "hub.db", processes(), defaultdict(list)
    with Replica.create(path, Base) as hub:
        tokens = [hub.invite() for _ in range(DEVICES)]
    paths = [tmp_path / f"device-{n}.db" for n in range(DEVICES)]
    link, serving = stack.enter_context(closing(Link())), stack.enter_context(ExitStack())
    events, together = context.Queue(), context.Barrier(DEVICES, timeout=2 * PATIENCE)

    def start_hub():
        link.target = address_of(serving.enter_context(command("serve", path, "--port", 0)))

    for n in range(DEVICES):
        arguments = (n, paths[n], link.address, tokens[n], events, together)
        device = context.Process(target=fleet.live, args=arguments)
        device.start()
        stack.callback(device.kill)
    start_hub()
    while len(told["finished"]) < DEVICES:
        kind, what = events.get(timeout=PATIENCE)
        told[kind].append(what)
        if kind == "synced" and len(told[kind]) in KILLED_AFTER:
            link.target = None
            serving.close()  # With SIGKILL.
            with Replica.open(path, Base) as hub:
                assert hub.check() == []
                survivors = set(column(hub, Artist.id))
            missing = set(told["synced"]) - survivors
            told["missing after a kill"] += missing
            start_hub()

    replicas = [stack.enter_context(Replica.open(each, Base)) for each in (path, *paths)]
    hub = replicas[0]
    assert_agree(*replicas)
    assert len(active(hub)) == len(hub.status().members) == DEVICES + 1
    assert {(r.status().pending_deletions, r.status().log_entries) for r in replicas} == {(0, 0)}

    cancelled = {deletion.id for deletion in hub.deletions()}
    gone = {artist for artist, deletion in told["deleted"] if deletion not in cancelled}
    assert gone
    assert len(told["created"]) == 2 * DEVICES * fleet.ROUNDS
    assert {*column(hub, Artist.id), *column(hub, Album.id)} == set(told["created"]) - gone
    assert set(told["missing after a kill"]) <= {artist for artist, _ in told["deleted"]}
