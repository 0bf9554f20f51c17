"""Hosts on this machine: each has its own network, processes, mounts and name.

They can reach each other, and nothing else. When a host ends, so do all of its processes.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import psutil
import pytest

_NAMESPACES = ("--net", "--pid", "--mount", "--uts")
_INIT = (
    'hostname "$0"; ip link set lo up; mount --bind "$1" /etc/hosts; echo; sleep infinity & wait'
)
ADDRESSES = {"first": "10.200.0.1", "second": "10.200.0.2"}


class Host:
    def __init__(self, name, folder):
        self.name, self.folder, self.started = name, folder, []
        unshare = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]
        self.holder = subprocess.Popen(
            [*unshare, "bash", "-ec", _INIT, name, folder / "hosts"], stdout=subprocess.PIPE
        )
        assert self.holder.stdout.readline() == b"\n"
        self.pid = psutil.Process(self.holder.pid).children()[0].pid

    def prefix(self, directory="/"):
        """Return the start of a command that runs on this host."""
        return ["nsenter", f"--target={self.pid}", *_NAMESPACES, "env", f"--chdir={directory}"]

    def run(self, *command, env=None, directory="/", check=True):
        """Run a command to its end, and return its output."""
        done = subprocess.run(
            [*self.prefix(directory), *map(str, command)],
            env=env,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout

    def start(self, *command, env=None):
        """Start a command, and return the file that gets its output."""
        log = self.folder / f"{self.name}-{len(self.started)}.log"
        with log.open("w") as file:
            arguments = [*self.prefix(), *map(str, command)]
            self.started.append(subprocess.Popen(arguments, env=env, stdout=file, stderr=file))
        return log

    def end(self):
        self.holder.kill()
        for process in (self.holder, *self.started):
            process.wait(60)
        self.holder.stdout.close()


@contextmanager
def two_hosts(folder):
    """Yield the hosts `first` and `second`, joined by a virtual cable."""
    if os.geteuid() or not all(map(shutil.which, ("ip", "unshare", "nsenter"))):
        pytest.skip("needs root, util-linux and iproute2")
    lines = [f"{address} {name}" for name, address in ADDRESSES.items()]
    (folder / "hosts").write_text("\n".join(["127.0.0.1 localhost", *lines, ""]))
    with ExitStack() as stack:
        hosts = []
        for name in ADDRESSES:
            hosts.append(Host(name, folder))
            stack.callback(hosts[-1].end)
        ends = [["name", "eth0", "netns", str(host.pid)] for host in hosts]
        subprocess.run(
            ["ip", "link", "add", *ends[0], "type", "veth", "peer", *ends[1]], check=True
        )
        for host in hosts:
            host.run("ip", "address", "add", f"{ADDRESSES[host.name]}/24", "dev", "eth0")
            host.run("ip", "link", "set", "eth0", "up")
        yield hosts
