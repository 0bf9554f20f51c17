"""Loopback ports that no other test, pytest worker or Ray process can take.

A port that was merely free a moment ago is not safe: the kernel may give it to any process that
binds port 0 or opens a connection. Prefer a server that binds port 0 itself. For other cases, the
functions here hold a port until this process exits.
"""

import random
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path

# Above the ports of Ray's workers (10002 to 19999) and client servers (23000 to 24000), and below
# the default ephemeral ranges of Linux and macOS.
_CANDIDATES = range(25000, 32768)
_held_sockets = []


def ephemeral_ports():
    """Return the ports that the kernel assigns by itself."""
    with suppress(OSError):
        low, high = Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()
        return range(int(low), int(high) + 1)
    return range(49152, 65536)


@cache
def refusing_port():
    """Return a port that refuses connections, because it stays bound without listening."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    _held_sockets.append(holder)
    return holder.getsockname()[1]


def reserve_port(candidates=_CANDIDATES):
    """Return a TCP port for a server, which stays reserved while the server restarts.

    The UDP port of the same number serves as the lock between test processes: it leaves the TCP
    port free for the server, and the kernel releases it however this process ends.
    """
    ephemeral = ephemeral_ports()
    # Ephemeral ports come last, for a machine whose ephemeral range covers every candidate.
    shuffled = random.SystemRandom().sample(candidates, len(candidates))
    for port in sorted(shuffled, key=lambda port: port in ephemeral):
        lock = socket.socket(type=socket.SOCK_DGRAM)
        try:
            lock.bind(("127.0.0.1", port))
            with socket.socket() as probe:  # Skip a port that an unrelated service uses.
                probe.bind(("127.0.0.1", port))
        except OSError:
            lock.close()
        else:
            _held_sockets.append(lock)
            return port
    raise RuntimeError(f"No port in {candidates} is free.")
