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

import psutil

from analysis.tracking.credentials import redact
from analysis.tracking.experiment import find_experiment, is_deleted
from analysis.tracking.locate import Source, find_sweeps, sweep_folders
from analysis.tracking.shared_view import page_path, view_path, view_tags
from analysis.tracking.sweep_format import SWEEP_FORMAT, read_manifest
from analysis.tracking.uris import engine_uri, escape_sqlite, sqlite_file
from fairneg.errors import FairNegError, InputError, argument
from sweeps.tracking.rebuild import rebuild_mlflow
from sweeps.tracking.ui_app import APP_NAME, plugin_folder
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
    raise InputError(f"Port {requested} is in use. Choose another {argument('port')}.")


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
    environment["PYTHONSAFEPATH"] = "1"  # A sweep's folder may hold its user's modules.
    with log_file.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, *arguments],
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


def _mlflow_page(source: Source) -> str:
    """Bring MLflow up to date with the sweep's records, and return the path of its view."""
    problem = None
    try:
        rebuild_mlflow(source)
    except FairNegError as error:
        problem = error
    # A store that is read-only can still be shown. One that is unreachable raises here.
    with source.client(patient=False) as client:
        experiment = find_experiment(client, source.manifest["name"])
    if problem:
        log.warning("MLflow may lack some of the sweep's results. %s", problem)
    if experiment is None or is_deleted(experiment):
        return "/"
    number = experiment.experiment_id
    has_view = view_tags(source.manifest).keys() & experiment.tags.keys()
    return "/" + (view_path(source.manifest["name"], number) if has_view else page_path(number))


def _study_storage(folder: Path) -> str:
    if importlib.util.find_spec("optuna_dashboard") is None:
        raise InputError(
            f"{argument('study', True)} needs optuna-dashboard. Install it, or fairneg's "
            "`dashboard` extra."
        )
    uri = choose_stores(folder, SWEEP_FORMAT.read(folder), None, None).storage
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

    First, MLflow gets whatever it lacks of the sweep's records, even its whole `mlflow.db`.
    If the sweep logs to an MLflow server, print the address of its experiment there and return.

    Args:
        folder: The folder of a sweep or a study. A study opens on its first data set.
        port: The port to listen on; by default 5000, or any free port if 5000 is in use.
        browser: Whether to open the address in a web browser.
        study: Serve the search's Optuna studies in optuna-dashboard instead.

    Raises:
        InputError: `folder` does not hold a sweep, `port` is in use, or optuna-dashboard is needed
            and not installed.
        FairNegError: The store is unreachable, or the UI fails to start or exits.
    """
    folder = Path(folder)
    first, *_ = sweep_folders(folder)
    read_manifest(first)
    sources = find_sweeps(folder)
    uri = _study_storage(first) if study else sources[0].uri
    page, *_ = ["/dashboard"] if study else map(_mlflow_page, sources)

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
        arguments.append(f"--app-name={APP_NAME}")
        variables = {
            "MLFLOW_BACKEND_STORE_URI": escape_sqlite(uri),
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        path = [stack.enter_context(plugin_folder()), *map(os.path.abspath, sys.path)]
        variables["PYTHONPATH"] = os.pathsep.join(path)
        server = stack.enter_context(_server(arguments, variables, log_file))
        _wait_until_up(server, f"http://{_HOST}:{port}", log_file)
        announce(f"http://{_HOST}:{port}")
        log.info("The UI is running. Press Ctrl-C to stop it.")
        server.wait()
    raise FairNegError(f"The UI exited unexpectedly. See {log_file}.")
