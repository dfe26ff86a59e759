"""`python -m demo_app`, as real processes."""

import re
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from demo_app import serving
from demo_app.models import Base, Person
from refobjects import Replica
from tests.demo.driving import Api, until
from tests.helpers import add

ROOT = Path(__file__).parents[2]


def command(folder, *options):
    ports = ["--port", "0", "--hub-port", "0"]
    return [sys.executable, "-m", "demo_app", "--data", str(folder), *ports, *options]


@contextmanager
def running(folder, *options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(command(folder, *options), cwd=ROOT, text=True, **pipes) as process:
        try:
            greeting = process.stdout.readline() + process.stdout.readline()
            assert greeting, process.stderr.read()
            with Api(*re.findall(r"http://\S+", greeting)) as api:
                yield api
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 0


def people(api, device):
    return [person["name"] for person in api.devices()[device]["people"]]


def test_data_and_switches_survive_a_restart_and_a_device_runs_alone(tmp_path):
    with running(tmp_path) as app:
        app.switch(False, "phone")
        app.act("phone", "add_person", name="Added offline")
        with Replica.open(tmp_path / "hub.db") as hub:
            token = hub.invite()
        alone = ("--name", "kitchen", "--hub")
        with running(tmp_path / "alone", *alone, app.hub, f"--token={token}") as kitchen:
            kitchen.act("kitchen", "add_person", name="Added alone")
            until(lambda: "Added alone" in people(app, "laptop"))

    with running(tmp_path) as app:
        assert app.devices()["phone"]["link"] == "offline"
        assert people(app, "laptop").count("Sample Writer") == 1
        assert "Added offline" not in people(app, "laptop")
        app.switch(True, "phone")
        with running(tmp_path / "alone", *alone, app.hub) as kitchen:
            until(lambda: "Added offline" in people(kitchen, "kitchen"))


def test_a_device_starts_and_works_without_its_hub(tmp_path):
    with serving.open_hub(tmp_path / "hub.db") as hub, socket.socket() as closed:
        hub.clone(tmp_path / "kitchen.db").close()
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with (
            serving.alone(tmp_path / "kitchen.db", 0, url, hub.invite) as (page, _),
            Api(page) as api,
        ):
            api.act("kitchen", "add_person", name="Added alone")
            until(lambda: api.devices()["kitchen"]["link"] == "failing")
            assert "Added alone" in people(api, "kitchen")


def test_a_device_restored_from_a_backup_is_told_so_and_rejoins(tmp_path):
    path, backup = tmp_path / "kitchen.db", tmp_path / "backup"
    with serving.open_hub(tmp_path / "hub.db") as hub, serving.serve(hub.asgi_app(), 0) as url:
        hub.clone(path).close()
        shutil.copy(path, backup)
        with Replica.open(path, Base) as replica:
            add(replica, Person(name="Added before the restore"))
            replica.sync(hub)
        shutil.copy(backup, path)
        with serving.alone(path, 0, url, hub.invite) as (page, _), Api(page) as api:
            until(lambda: "restored from a backup" in api.devices()["kitchen"]["problem"])
            api.act("kitchen", "rejoin", token=hub.invite())
            until(lambda: api.devices()["kitchen"]["link"] == "synced")
            assert "Added before the restore" in people(api, "kitchen")


def test_mistakes_get_a_message_and_no_traceback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        for options, message in (
            (["--hub-port", port], "Choose another with --port or --hub-port."),
            (["--hub", f"http://127.0.0.1:{port}", "--name", "kitchen"], "needs --token"),
            (["--name", "../kitchen"], "only letters"),
        ):
            run = subprocess.run(
                command(tmp_path, *options), cwd=ROOT, input="", capture_output=True, text=True
            )
            assert run.returncode != 0
            assert message in run.stderr
            assert "Traceback" not in run.stderr
