"""Real servers on loopback, for the tests of the transports."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nats


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return result


class NatsServer:
    """`config` is added to its configuration file. It picks a port, and keeps it on a restart."""

    def __init__(self, directory, config="", jetstream=True):
        self.directory = Path(directory)
        self.directory.mkdir(parents=True)
        self.config = config
        if jetstream:
            self.config += f"\njetstream {{ store_dir: {json.dumps(str(self.directory))} }}"
        self.port = -1
        self.start()

    def start(self):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
        program = shutil.which("nats-server", path=path)
        assert program, "nats-server is missing: install the dev extra"
        (self.directory / "nats.conf").write_text(self.config)
        for stale in self.directory.glob("*.ports"):
            stale.unlink()
        options = ["--addr", "127.0.0.1", "--port", str(self.port), "--config", "nats.conf"]
        self.process = subprocess.Popen(
            [program, *options, "--ports_file_dir", ".", "--log", "nats.log"], cwd=self.directory
        )
        try:
            self.port = int(wait_for(self._ports, "nats-server")["nats"][0].rpartition(":")[2])
        except BaseException:
            self.kill()
            raise

    def _ports(self):
        assert self.process.poll() is None, (self.directory / "nats.log").read_text()
        texts = [file.read_text() for file in self.directory.glob("*.ports")]
        return texts and texts[0].endswith("}") and json.loads(texts[0])

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    @property
    def host(self):
        return f"127.0.0.1:{self.port}"

    def ask(self, question, seconds=90):
        """Runs `question(jetstream)`, as an operator would."""

        async def main():
            # A busy machine can keep the server from answering for the default two seconds.
            client = await nats.connect(
                f"nats://{self.host}", allow_reconnect=False, connect_timeout=90
            )
            try:
                return await question(client.jetstream(timeout=seconds))
            finally:
                await client.close()

        return asyncio.run(main())
