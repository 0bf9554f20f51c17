"""Open a sweep in the MLflow UI."""

import contextlib
import logging
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
import webbrowser
from collections.abc import Iterator
from pathlib import Path

import psutil

from analysis.tracking.client import connect, follow_move, unreachable
from analysis.tracking.credentials import redact
from analysis.tracking.sweep_format import SWEEP_FORMAT
from analysis.tracking.uris import escape_sqlite, tracking_uri_of
from fairneg.errors import FairNegError, InputError

log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_DEFAULT_PORT = 5000
_START_SECONDS = 120
# Without this, the UI opens in its mode for language models.
_RUNS_VIEW = "?workflowType=machine_learning"


def _free_port(requested: int | None) -> int:
    for port in [requested] if requested else [_DEFAULT_PORT, 0]:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((_HOST, port))
            return int(probe.getsockname()[1])
    raise InputError(f"Port {requested} is in use. Choose another --port.")


def _wait_until_up(server: subprocess.Popen, address: str, log_file: Path) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), direct.open(f"{address}/health", timeout=2):
            return
        time.sleep(0.2)
    raise FairNegError(f"The MLflow UI did not start. See {log_file}.")


@contextlib.contextmanager
def _server(uri: str, port: int, log_file: Path) -> Iterator[subprocess.Popen]:
    # The URI may hold a password, so pass it in the environment, not on the command line.
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": escape_sqlite(uri),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    environment.pop("MLFLOW_TRACKING_URI", None)
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--workers", "1"]
    with log_file.open("w") as output:
        server = subprocess.Popen(
            [*command, "--host", _HOST, "--port", str(port)],
            stdout=output,
            stderr=output,
            env=environment,
            cwd=log_file.parent,
        )
    try:
        yield server
    finally:
        with contextlib.suppress(psutil.Error):
            for process in psutil.Process(server.pid).children(recursive=True):
                process.kill()
        server.kill()
        server.wait()


def serve_ui(folder: str | os.PathLike[str], port: int | None = None, browser: bool = True) -> None:
    """Serve the MLflow UI for a sweep on loopback until interrupted, and print its address.

    If the sweep logs to an MLflow server, print the address of its experiment there and return.

    Args:
        folder: The sweep's folder.
        port: The port to listen on; by default 5000, or any free port if 5000 is in use.
        browser: Whether to open the address in a web browser.

    Raises:
        InputError: `folder` does not hold a sweep, or `port` is in use.
        FairNegError: The tracking store is unreachable, or the UI fails to start or exits.
    """
    folder = Path(folder)
    manifest, uri = SWEEP_FORMAT.read(folder), tracking_uri_of(folder)
    follow_move(folder)
    try:
        experiment = connect(uri).get_experiment_by_name(manifest["name"])
    except Exception as error:
        raise unreachable(uri, error) from None
    page = f"/#/experiments/{experiment.experiment_id}/runs{_RUNS_VIEW}" if experiment else "/"

    def announce(address: str) -> None:
        print(address + page, flush=True)
        if browser:
            webbrowser.open(address + page)

    if uri.startswith("http"):
        return announce(redact(uri).rstrip("/"))
    port, log_file = _free_port(port), folder.resolve() / "ui.log"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _server(uri, port, log_file) as server:
        _wait_until_up(server, f"http://{_HOST}:{port}", log_file)
        announce(f"http://{_HOST}:{port}")
        log.info("The MLflow UI is running. Press Ctrl-C to stop it.")
        server.wait()
    raise FairNegError(f"The MLflow UI exited unexpectedly. See {log_file}.")
