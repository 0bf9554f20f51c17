"""A real Ray cluster of several nodes on loopback, each in processes of its own.

with loopback_cluster({"cpus": 0}, {"cpus": 2, "gpus": 1}) as cluster:
    fairneg("sweep", spec, "--address", cluster.address, env=cluster.env)
    cluster.nodes[1].kill()
    cluster.add_node(cpus=2)
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.ports import refusing_port, reserve_port

RAY = str(Path(sys.executable).with_name("ray"))
_STARTED = "This command will now block"
# `ray start` joins no second node while Ray is kept on loopback, so a worker node is made as
# ray.cluster_utils makes one.
_WORKER_NODE = f"""
import os, signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams
address, cpus, gpus, agent_port = sys.argv[1], *map(int, sys.argv[2:])
# Nodes that start at once would otherwise choose the same names.
sockets = os.path.abspath(f"socket-{{os.getpid()}}")
params = RayParams(
    raylet_socket_name=sockets + "-raylet", plasma_store_socket_name=sockets + "-store",
    gcs_address=address, node_ip_address="127.0.0.1", num_cpus=cpus, num_gpus=gpus,
    object_store_memory=10**8, min_worker_port=0, max_worker_port=0,
    dashboard_agent_listen_port=agent_port, include_log_monitor=False,
)
node = Node(params, head=False)
print({_STARTED!r})
signal.pause()
"""


def wait_until(condition, what, seconds=180):
    """Poll `condition()` and return its first true value. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        time.sleep(0.1)
    return value


def private_environment(home):
    """Return an environment where Ray stays on loopback, reports nothing, and has its own token."""
    # Without this file, the head asks cloud metadata addresses where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return inherited | {
        "AWS_EC2_METADATA_DISABLED": "true",
        "HOME": str(home),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONUNBUFFERED": "1",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Ray lowers its workers' priority, which starves them on a busy machine.
        "RAY_worker_niceness": "0",
        "RAY_gcs_rpc_server_reconnect_timeout_s": "10",  # A lost head takes a minute by default.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{refusing_port()}",
    }


class Node:
    """A command that runs in its own session, with all the processes that it starts."""

    def __init__(self, command, env, log):
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                command,
                env=env,
                cwd=log.parent,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )

    def is_up(self):
        assert self.process.poll() is None, self.log.read_text()
        return _STARTED in self.log.read_text()

    def processes(self):
        """Return the node's live processes, including orphans, which share its session."""
        found = set()
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                ours = os.getsid(process.pid) == self.process.pid
                if ours and process.status() != psutil.STATUS_ZOMBIE:
                    found |= {process, *process.children(recursive=True)}
        return found

    def kill(self):
        """Send SIGKILL to all of the node's processes, to simulate a power cut."""
        while self.process.returncode is None and (processes := self.processes()):
            for process in processes:
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(0.05)
        self.process.wait()


class Cluster:
    """A Ray cluster on loopback.

    Attributes:
        address: The head's `host:port`.
        dashboard: The address for `ray job submit`, or None if no dashboard was requested.
        env: The complete environment for a process that joins the cluster.
        nodes: The nodes in the order they started, so `nodes[0]` is the head.
    """

    def __init__(self, folder, dashboard):
        self.folder, self.nodes, self.env = folder, [], private_environment(folder)
        self.address = f"127.0.0.1:{reserve_port()}"
        self.dashboard = f"http://127.0.0.1:{reserve_port()}" if dashboard else None

    def _command(self, cpus, gpus):
        if self.nodes:
            numbers = map(str, (cpus, gpus, reserve_port()))
            return [sys.executable, "-c", _WORKER_NODE, self.address, *numbers]
        return [
            *(RAY, "start", "--head", "--block", f"--num-cpus={cpus}", f"--num-gpus={gpus}"),
            f"--port={self.address.rpartition(':')[2]}",
            f"--temp-dir={self.folder}",
            f"--include-dashboard={self.dashboard is not None}",
            *([f"--dashboard-port={self.dashboard.rpartition(':')[2]}"] if self.dashboard else []),
            "--disable-usage-stats",
            "--node-ip-address=127.0.0.1",
            "--object-store-memory=100000000",
            "--min-worker-port=0",
            "--max-worker-port=0",
            f"--dashboard-agent-listen-port={reserve_port()}",
            # By default every head uses 10001, so two clusters would compete for it.
            f"--ray-client-server-port={reserve_port()}",
        ]

    def add_node(self, cpus=1, gpus=0, env=None):
        """Start a node with logical CPUs and GPUs. `env` adds to its environment."""
        command = self._command(cpus, gpus)
        # A killed node refuses connections at once, so frequent checks detect it in seconds.
        checks = {"RAY_health_check_period_ms": "1000", "RAY_health_check_initial_delay_ms": "0"}
        log = self.folder / f"node-{len(self.nodes)}.log"
        self.nodes.append(node := Node(command, self.env | checks | (env or {}), log))
        wait_until(node.is_up, "a node to start")
        return node

    def replace(self, *nodes):
        """Kill every node, and start these at the same address."""
        while self.nodes:
            self.nodes.pop().kill()
        for node in nodes:
            self.add_node(**node)


@contextmanager
def loopback_cluster(head, *others, dashboard=False):
    """Yield a Cluster with a node for each mapping of `add_node`'s arguments."""
    # Not under pytest's folder, whose path is too long for Ray's sockets.
    with tempfile.TemporaryDirectory(prefix="ray-", ignore_cleanup_errors=True) as folder:
        cluster = Cluster(Path(folder), dashboard)
        try:
            cluster.replace(head, *others)
            yield cluster
        finally:
            cluster.replace()
