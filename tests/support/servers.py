"""A real MLflow server and a real PostgreSQL, on loopback."""

import os
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.clusters import Node, wait_until
from tests.support.ports import reserve_port


class MlflowServer:
    """An MLflow server that keeps its database and its port across restarts."""

    def __init__(self, folder):
        self.folder, self.port = folder, reserve_port()
        self.uri = f"http://127.0.0.1:{self.port}"

    def start(self):
        command = [sys.executable, "-P", "-m", "mlflow", "server", "--workers=1"]
        command += ["--host=127.0.0.1", f"--port={self.port}"]
        command += [f"--backend-store-uri=sqlite:///{self.folder / 'server.db'}"]
        quiet = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        self.node = Node(command, os.environ | quiet, self.folder / "server.log")

    def is_up(self):
        assert self.node.process.poll() is None, self.node.log.read_text()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), direct.open(f"{self.uri}/health", timeout=5):
            return True
        return False

    def wait(self):
        wait_until(self.is_up, "the MLflow server")

    def kill(self):
        self.node.kill()


@contextmanager
def mlflow_server(folder):
    """Yield a server that is starting: call `wait` before its first use."""
    folder.mkdir(parents=True)
    server = MlflowServer(folder)
    server.start()
    try:
        yield server
    finally:
        server.kill()


@contextmanager
def postgres(password):
    """Yield the `host:port/database` of a server that admits the user `fair` with `password`."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=0
    )
    if not found:
        pytest.skip("PostgreSQL is not installed: no initdb was found")
    programs, port = Path(found).resolve().parent, reserve_port()
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with tempfile.TemporaryDirectory(prefix="postgres-") as folder:

        def run(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(password)
        if user:
            for path in (folder, Path(folder, "password")):
                shutil.chown(path, user)
        run("initdb", "-U", "fair", "--pwfile=password", "--auth=scram-sha-256", "-N", "-E", "UTF8")
        run("pg_ctl", "-w", "-l", "log", "-o", f"-F -h 127.0.0.1 -p {port} -k {folder}", "start")
        try:
            yield f"127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")
