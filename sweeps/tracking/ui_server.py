"""Open a sweep in the MLflow UI, or its search in optuna-dashboard."""

import contextlib
import importlib.util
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
from typing import Any

import psutil

from analysis.tracking.client import connect, follow_move, store_error
from analysis.tracking.credentials import redact
from analysis.tracking.experiment import find_experiment
from analysis.tracking.shared_view import VIEW_QUERY, view_tags
from analysis.tracking.sweep_format import SWEEP_FORMAT
from analysis.tracking.uris import engine_uri, escape_sqlite, sqlite_file, tracking_uri_of
from fairneg.errors import FairNegError, InputError
from sweeps.tracking.uris import choose_stores

log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_DEFAULT_PORT = 5000
_START_SECONDS = 120
_STORAGE_VARIABLE = "FAIRNEG_DASHBOARD_STORAGE"
_DASHBOARD = (
    "import os, sys, optuna_dashboard; "
    f"optuna_dashboard.run_server(os.environ['{_STORAGE_VARIABLE}'], sys.argv[1], int(sys.argv[2]))"
)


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
        with contextlib.suppress(OSError), direct.open(address, timeout=2):
            return
        time.sleep(0.2)
    raise FairNegError(f"The UI did not start. See {log_file}.")


@contextlib.contextmanager
def _server(
    arguments: list[str], variables: dict[str, str], log_file: Path
) -> Iterator[subprocess.Popen]:
    """Run Python with `arguments`. A URI may hold a password, so it goes in the `variables`."""
    environment = os.environ | variables
    environment.pop("MLFLOW_TRACKING_URI", None)
    with log_file.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-P", *arguments],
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


def _mlflow_page(folder: Path, manifest: dict[str, Any], uri: str) -> str:
    """Return the path of the sweep's view, which a sweep of an earlier release gets now."""
    follow_move(folder)
    try:
        client = connect(uri)
        experiment = find_experiment(client, manifest["name"])
    except Exception as error:
        raise store_error(uri, error) from None
    if experiment is None:
        return "/"
    page = f"/#/experiments/{experiment.experiment_id}/runs"
    try:
        for key, value in view_tags(manifest).items():
            if experiment.tags.get(key) != value:
                client.set_experiment_tag(experiment.experiment_id, key, value)
    except Exception:  # The store may be read-only.
        return page + VIEW_QUERY.partition("&")[0]
    return page + VIEW_QUERY


def _study_storage(folder: Path, manifest: dict[str, Any]) -> str:
    if importlib.util.find_spec("optuna_dashboard") is None:
        raise InputError(
            "--study needs optuna-dashboard. Install it, or fairneg's `dashboard` extra."
        )
    uri = choose_stores(folder, manifest, None, None).storage
    if (file := sqlite_file(uri)) and not file.exists():
        raise FairNegError(f"{file} is missing. Run the sweep's command again to rebuild it.")
    return engine_uri(uri)


def serve_ui(
    folder: str | os.PathLike[str],
    port: int | None = None,
    browser: bool = True,
    *,
    study: bool = False,
) -> None:
    """Serve the MLflow UI for a sweep on loopback until interrupted, and print its address.

    If the sweep logs to an MLflow server, print the address of its experiment there and return.

    Args:
        folder: The sweep's folder.
        port: The port to listen on; by default 5000, or any free port if 5000 is in use.
        browser: Whether to open the address in a web browser.
        study: Serve the search's Optuna studies in optuna-dashboard instead.

    Raises:
        InputError: `folder` does not hold a sweep, `port` is in use, or optuna-dashboard is needed
            and not installed.
        FairNegError: The store is unreachable, or the UI fails to start or exits.
    """
    folder = Path(folder)
    manifest = SWEEP_FORMAT.read(folder)
    uri = _study_storage(folder, manifest) if study else tracking_uri_of(folder)
    page = "/dashboard" if study else _mlflow_page(folder, manifest, uri)

    def announce(address: str) -> None:
        print(address + page, flush=True)
        if browser:
            webbrowser.open(address + page)

    if uri.startswith("http"):
        return announce(redact(uri).rstrip("/"))
    port, log_file = _free_port(port), folder.resolve() / ("study.log" if study else "ui.log")
    if study:
        arguments, variables = ["-c", _DASHBOARD, _HOST, str(port)], {_STORAGE_VARIABLE: uri}
    else:
        arguments = ["-m", "mlflow", "server", "--workers=1", f"--host={_HOST}", f"--port={port}"]
        variables = {
            "MLFLOW_BACKEND_STORE_URI": escape_sqlite(uri),
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _server(arguments, variables, log_file) as server:
        _wait_until_up(server, f"http://{_HOST}:{port}", log_file)
        announce(f"http://{_HOST}:{port}")
        log.info("The UI is running. Press Ctrl-C to stop it.")
        server.wait()
    raise FairNegError(f"The UI exited unexpectedly. See {log_file}.")
