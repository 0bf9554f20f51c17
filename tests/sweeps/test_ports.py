"""The port helpers on which the tests with servers and clusters rely."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.ports import refusing_port, reserve_port


def test_the_refusing_port_refuses_and_no_server_can_take_it():
    address = ("127.0.0.1", refusing_port())
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address, 5)
    with pytest.raises(OSError, match="in use"):
        socket.create_server(address)


def test_a_reserved_port_stays_reserved_while_its_server_is_down():
    port = reserve_port()
    socket.create_server(("127.0.0.1", port)).close()
    script = f"from tests.support.ports import reserve_port; reserve_port([{port}])"
    other = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True
    )
    assert f"No port in [{port}] is free".encode() in other.stderr
    socket.create_server(("127.0.0.1", port)).close()
