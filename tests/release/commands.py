"""Run the `fairneg` command: in this process, which is quick, or in a child if it starts Ray."""

import io
import json
import logging
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import fairneg
from sweeps.cli import main

SERVER_VARIABLES = ("MLFLOW_TRACKING_URI", "FAIRNEG_STORAGE", "RAY_ADDRESS")
CHECKOUT = Path(fairneg.__file__).parents[1]


def output_of(*arguments):
    """Run a command in this process, require success, and return its standard output."""
    loggers = map(logging.getLogger, ("fairneg", "search_spaces", "analysis", "sweeps"))
    before = [(logger, logger.handlers[:], logger.propagate, logger.level) for logger in loggers]
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    try:
        with patch.object(sys, "argv", ["fairneg", *map(str, arguments)]), redirect_stdout(printed):
            main()
    except SystemExit as end:
        assert not end.code, f"fairneg {arguments} exited with {end.code}"
    finally:
        # The command takes over these loggers, which would hide messages from later tests.
        for logger, handlers, propagate, level in before:
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
    return printed.buffer.getvalue().decode()


def json_of(*arguments):
    """Run a command with `--json` in this process, and return the value."""
    return json.loads(output_of(*arguments, "--json"))


def start(*arguments):
    """Start a command in a child process, which imports the same packages as this one."""
    path = os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-m", "sweeps", *map(str, arguments), "--json"],
        env=os.environ | {"PYTHONPATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def json_of_child(*arguments):
    """Run a command with `--json` in a child process, and return the value."""
    with start(*arguments) as child:
        try:
            printed, messages = child.communicate(timeout=600)
        finally:
            child.terminate()
    assert child.returncode == 0, messages
    return json.loads(printed)
