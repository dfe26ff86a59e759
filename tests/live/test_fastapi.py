"""A FastAPI app on `AsyncReplica`, under uvicorn."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Annotated
from uuid import UUID

import httpx
import pytest
from fastapi import Depends, FastAPI, HTTPException
from fastapi.responses import StreamingResponse

from refobjects import Replica
from refobjects.asyncio import AsyncReplicaSession
from tests.helpers import add, assert_agree, column
from tests.live.steps import NAMES, PATIENCE, waiters
from tests.music import Artist, Base
from tests.sync.http.network import running, until

HOLD_THE_LOCK = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1])
db.execute("BEGIN IMMEDIATE")
print("locked", flush=True)
sys.stdin.read()
"""


def make_app(replica):
    app, sessions = FastAPI(), replica.sessionmaker(expire_on_commit=False)

    async def get_session():
        async with sessions() as session:
            yield session

    Session = Annotated[AsyncReplicaSession, Depends(get_session)]

    @app.post("/artists")
    async def create(name: str, session: Session):
        session.add(artist := Artist(name=name))
        await session.commit()
        return artist.id

    @app.get("/artists/{id}")
    async def read(id: UUID, session: Session):
        if not (artist := await session.get(Artist, id)):
            raise HTTPException(404)
        return artist.name

    @app.delete("/artists/{id}")
    async def delete(id: UUID, session: Session):
        deletion = await session.delete(await session.get_one(Artist, id))
        await session.commit()
        return deletion.status

    @app.get("/names")
    async def names():
        return StreamingResponse(f"{json.dumps(one)}\n" async for one in replica.watch(NAMES))

    app.mount("/sync", replica.asgi_app(hold=0.1))
    return app


@pytest.fixture
def client(replica):
    with (
        running(make_app(replica)) as address,
        httpx.Client(base_url=address, timeout=PATIENCE, trust_env=False) as client,
    ):
        yield client


@contextmanager
def locked_by_another_process(path):
    command = [sys.executable, "-S", "-c", HOLD_THE_LOCK, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"locked"
        yield


def test_it_serves_requests_a_hub_and_a_live_query(a, client, tmp_path):
    hub = str(client.base_url.join("/sync"))
    with (
        Replica.join(hub, tmp_path / "phone.db", Base, token=a.invite()) as phone,
        client.stream("GET", "/names") as response,
    ):
        live = map(json.loads, response.iter_lines())
        assert next(live) == []
        joni = client.post("/artists", params={"name": "Joni"}).json()
        assert client.get(f"/artists/{joni}").json() == "Joni"
        assert next(live) == ["Joni"]
        add(phone, Artist(name="Nina"))
        phone.sync(hub)
        assert next(live) == column(phone, Artist.name) == ["Joni", "Nina"]
        assert client.delete(f"/artists/{joni}").json() == "pending"
        assert client.get(f"/artists/{joni}").status_code == 404
        assert next(live) == ["Nina"]
        phone.sync(hub)
        assert_agree(a, phone)
    until(lambda: not a._watches._watches)  # The client has hung up.


def test_a_request_is_answered_while_another_waits_for_the_write_lock(a, client):
    joni = add(a, Artist(name="Joni"))
    with ThreadPoolExecutor() as pool:
        with locked_by_another_process(a.path):
            writing = pool.submit(client.post, "/artists", params={"name": "Nina"})
            until(waiters)
            assert client.get(f"/artists/{joni}").json() == "Joni"
            assert waiters() and not writing.done()
        assert client.get(f"/artists/{writing.result().json()}").json() == "Nina"
