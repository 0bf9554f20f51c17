"""A real MLflow server, an S3 server and PostgreSQL, on loopback."""

import importlib.util
import os
import re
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


class S3Server:
    """Moto's S3, with one bucket. It keeps its port across restarts, and loses its content."""

    def __init__(self, folder):
        self.folder, self.port = folder, reserve_port()
        self.endpoint = f"127.0.0.1:{self.port}"
        query = f"endpoint_override={self.endpoint}&scheme=http&region=us-east-1"
        self.uri = f"s3://key:s3cret@bucket/checkpoints?{query}"

    def _request(self, method):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        # Moto checks no signature, but refuses a request without one.
        signed = {"Authorization": "AWS4-HMAC-SHA256 Credential=key/1/us-east-1/s3/aws4_request"}
        request = urllib.request.Request(
            f"http://{self.endpoint}/bucket", None, signed, method=method
        )
        with suppress(OSError), direct.open(request, timeout=30) as answer:
            return answer.read().decode()
        return None

    def start(self):
        command = [sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={self.port}"]
        self.node = Node(command, os.environ | {"MOTO_SERVICE": "s3"}, self.folder / "s3.log")
        wait_until(lambda: self._request("PUT") is not None, "the S3 server")

    def checkpoints(self):
        """Return the names of the checkpoint files in the bucket."""
        return re.findall(r"/([^/<]+\.pt)</Key>", self._request("GET"))

    def kill(self):
        self.node.kill()


@contextmanager
def s3_server(folder):
    if not importlib.util.find_spec("moto"):
        pytest.skip("needs moto, which `make test-cluster` installs")
    server = S3Server(folder)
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
