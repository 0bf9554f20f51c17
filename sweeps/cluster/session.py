"""Start an embedded Ray or join a cluster, and clean up its processes afterwards."""

import contextlib
import logging
import os
import re
import site
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import TextIO

import psutil
import ray
from ray.exceptions import AuthenticationError

from analysis.tracking.credentials import redact
from fairneg.errors import FairNegError, InputError, argument
from fairneg.system.garbage_collection import collection_paused
from sweeps.cluster import ray_internals
from sweeps.cluster.local_machine import local_cpus, ray_tmpdir

HOME_VARIABLE = "FAIRNEG_REAL_HOME"
_CONNECT_TIMEOUT_SECONDS = 5
_EMBEDDED = ContextVar("embedded", default=False)
_RAY_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    # A sweep resumes from its run records, so Tune's own snapshots would be wasted.
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    # The searcher limits the trials itself, since the cluster may grow or shrink.
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
}


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the duration of the block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def output_to(log: Path) -> Iterator[TextIO]:
    """Redirect the output of this process and its children to `log`; yield the real stderr."""
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    saved = os.dup(1), os.dup(2)
    with contextlib.ExitStack() as stack:
        terminal: TextIO = sys.stderr
        if terminal is sys.__stderr__:
            terminal = stack.enter_context(open(saved[1], "w", errors="replace", closefd=False))
        file = log.open("a", buffering=1, errors="replace")
        try:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
            with contextlib.redirect_stdout(file), contextlib.redirect_stderr(file):
                yield terminal
        finally:
            # A full disk must not hide the error that explains it.
            with contextlib.suppress(OSError):
                file.close()
            stack.close()
            for descriptor, original in zip((1, 2), saved, strict=True):
                os.dup2(original, descriptor)
                os.close(original)


def _private_home(scratch: Path) -> dict[str, str]:
    """Return the environment that gives Ray's processes a private HOME in `scratch`.

    A `ray_bootstrap_config.yaml` there keeps Ray from probing cloud metadata addresses.
    """
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(scratch),
        HOME_VARIABLE: str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def _start_embedded(scratch: Path) -> None:
    ray_internals.forget_token()
    variables = _private_home(scratch) | {"RAY_TMPDIR": ray_tmpdir()}
    with environment(variables), ray_internals.loopback_only():
        try:
            ray.init(
                address="local",
                num_cpus=local_cpus(),
                include_dashboard=False,
                logging_level=logging.WARNING,
            )
        except OSError:
            raise
        except Exception as error:
            raise FairNegError(
                f"Ray did not start on this machine ({' '.join(str(error).split())[:300]}). If the "
                "machine was overloaded, run the same command again."
            ) from error


def _check_connectivity(address: str) -> None:
    """Open one TCP connection to fail fast: Ray would retry a dead address for minutes."""
    host, _, port = ray_internals.resolve_address(address).rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), _CONNECT_TIMEOUT_SECONDS).close()


def _join(address: str) -> None:
    prefix = f"Cannot join the Ray cluster at {redact(address)}"
    if address != "auto" and not re.fullmatch(r"[^/@\s]+:\d{1,5}", address):
        raise InputError(
            f"{prefix}: {argument('address')} and RAY_ADDRESS take `auto` or the head's HOST:PORT "
            "(usually port 6379). To go through the dashboard's address, use `ray job submit`."
        )
    ray_internals.forget_token()
    try:
        _check_connectivity(address)
        # The port is open, so more attempts would only delay the error if it is not Ray's.
        with environment({"RAY_gcs_server_port_wait_time_s": "1"}):
            ray.init(address=address, logging_level=logging.WARNING)
    except AuthenticationError as error:
        raise InputError(
            f"{prefix}: the token is missing or wrong. Put what `ray get-auth-token` prints on the "
            "head into RAY_AUTH_TOKEN or ~/.ray/auth_token. If the cluster has no token, set "
            "RAY_AUTH_MODE=disabled."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).rpartition("Error: ")[2].split())[:300]
        raise InputError(
            f"{prefix} ({cause}). Check that its head node is running, with this version of Ray "
            "and Python, and that this is the address that `ray start --head` printed."
        ) from error


def is_embedded() -> bool:
    """Return whether `ray_session` started the Ray instance in use."""
    return _EMBEDDED.get()


def _outside_job_folder() -> contextlib.AbstractContextManager[None]:
    """Leave a Ray job's working directory, which nodes that share a disk each unpack again."""
    here = Path.cwd()
    inside = here.parent.name == ray_internals.JOB_FOLDERS
    return contextlib.chdir(here.parent) if inside else contextlib.nullcontext()


def _shut_down() -> None:
    """Shut Ray down with garbage collection disabled.

    Tune leaves object references in cycles. If another thread frees one while Ray's core shuts
    down, Ray ends the whole process with exit code 1.
    """
    with collection_paused():
        ray.shutdown()
    ray_internals.forget_token()


def _kill(processes: set[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(list(processes), timeout=1)


@contextlib.contextmanager
def ray_session(address: str | None) -> Iterator[Path]:
    """Connect to Ray for the duration of the block, and yield a scratch folder.

    An existing connection is reused. Without an address, an embedded Ray starts on loopback only,
    and its processes end with the block.
    """
    with (
        tempfile.TemporaryDirectory(prefix="fairneg-", ignore_cleanup_errors=True) as scratch,
        environment(_RAY_ENVIRONMENT),
        _outside_job_folder(),
    ):
        if ray.is_initialized():
            yield Path(scratch)
            return
        existing = set(psutil.Process().children(recursive=True))
        _EMBEDDED.set(not address)
        try:
            # Ray puts the driver's folder on the workers' path, where a user's own `analysis.py`
            # or `sweeps/` would shadow our packages.
            with contextlib.chdir(scratch), ray_internals.keep_sigterm_handler():
                if address:
                    _join(address)
                else:
                    _start_embedded(Path(scratch))
            yield Path(scratch)
        finally:
            _EMBEDDED.set(False)
            started = set(psutil.Process().children(recursive=True)) - existing
            try:
                _shut_down()
            finally:
                _kill(started)
