"""Twenty processes on a stream with three replicas, whose leader is killed."""

import multiprocessing
import random
import socket
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress

import nats
import pytest

from refobjects import PeerUnavailable, Replica, StillReferenced
from tests.helpers import add, assert_agree, column, query, remove
from tests.music import Album, Artist, Base
from tests.sync.routes import take_turns
from tests.sync.servers import NatsServer, wait_for

CLIENTS = 20


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        hosts = [f"127.0.0.1:{each.getsockname()[1]}" for each in held]
        routes = ", ".join(f'"nats://{host}"' for host in hosts)
        servers = {}
        for name, host, reserved in zip("abc", hosts, held, strict=True):
            config = (
                f'server_name: {name}\ncluster {{ name: c, listen: "{host}", routes: [{routes}] }}'
            )
            reserved.close()
            servers[name] = stack.enter_context(NatsServer(tmp_path / f"nats-{name}", config))
        yield servers


def stream_at(server):
    """None during an election, when the question may go unanswered."""
    with suppress(nats.errors.Error):
        info = server.ask(lambda js: js.stream_info("refobjects"), seconds=5)
        return info.cluster.leader and info


def client(path, address, seed):
    """Returns what it committed. It stops a round after it has seen that the leader was killed."""
    rng, albums, artists, deleted = random.Random(seed), [], [], []
    with Replica.open(path, Base) as replica:
        for last in (False, False, True):
            artists.append(add(replica, Artist(name=path.stem)))
            visible = column(replica, Artist.id)
            albums.append(add(replica, Album(title=path.stem, artist_id=rng.choice(visible))))
            with suppress(StillReferenced):
                remove(replica, Artist, doomed := rng.choice(visible))
                deleted.append(doomed)
            if last:
                wait_for(path.with_name("killed").exists, "the leader to be killed", 250)
            while True:
                with suppress(PeerUnavailable):
                    replica.sync(address)
                    break
            path.with_suffix(".synced").touch()
    return albums, artists, deleted


def under_way(clients, directory):
    for future in clients:
        if future.done():
            future.result()  # None ends before the kill, unless it failed.
    return len(list(directory.glob("*.synced"))) >= 5


@pytest.mark.large
def test_all_converge_and_no_write_is_missing_after_the_leader_is_killed(cluster, tmp_path):
    address = f"nats://{','.join(server.host for server in cluster.values())}?timeout=120"
    paths = [tmp_path / f"client-{number}.db" for number in range(CLIENTS)]
    with Replica.create(paths[0], Base) as first:
        add(first, *(Artist(name="shared") for _ in range(10)))
        for path in paths[1:]:
            first.clone(path).close()
        first.sync(address)
    before = wait_for(lambda: stream_at(cluster["a"]), "a leader")
    assert before.config.num_replicas == 3

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "refobjects.sync.relay.nats"])
    with ProcessPoolExecutor(CLIENTS, context) as pool:
        clients = [pool.submit(client, path, address, n) for n, path in enumerate(paths)]
        try:
            wait_for(lambda: under_way(clients, tmp_path), "some clients to sync", 250)
            leader = wait_for(lambda: stream_at(cluster["a"]), "a leader").cluster.leader
            cluster.pop(leader).kill()
        finally:
            (tmp_path / "killed").touch()
        results = [future.result() for future in clients]
    albums, artists, deleted = (
        {id for ids in part for id in ids} for part in zip(*results, strict=True)
    )
    after = wait_for(lambda: stream_at(next(iter(cluster.values()))), "a new leader")
    assert after.cluster.leader != leader
    assert after.created == before.created

    with ExitStack() as stack:
        replicas = [stack.enter_context(Replica.open(path, Base)) for path in paths]
        take_turns(address, *replicas, rounds=2)
        assert_agree(*replicas)
        assert set(column(replicas[0], Album.id)) == albums and len(albums) == 3 * CLIENTS
        remaining = set(column(replicas[0], Artist.id))
        assert artists - deleted <= remaining
        assert deleted - remaining
        for replica in replicas:
            assert all(deletion.status == "cancelled" for deletion in replica.deletions())
            assert query(replica, "SELECT * FROM _ro_log") == []
