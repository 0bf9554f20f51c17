"""Say why a sweep ended, and how to resume it, even if native code ends the driver.

A small second process waits on a pipe. If that closes without a word, the driver has died. That
process runs this file, which therefore imports only the standard library.
"""

import json
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_TAIL_BYTES = 2**16
_HEAD_LOST = re.compile(
    r"(?i)gcs.*(connect|unavailable|dead|timeout)|connect to gcs|raylet.*(died|dead)"
)
_FATAL = re.compile(r"Fatal Python error|Check failed|\*\*\* SIG|terminate called| [CF] \d+ \d+\] ")


def cause_in(log: str) -> str:
    """Return the likely cause of a crash, from what the driver has written to its log."""
    if _HEAD_LOST.search(log):
        return "it lost Ray's head node. Start the head again if it is your own"
    fatal = [line.strip()[:300] for line in log.splitlines() if _FATAL.search(line)]
    return fatal[0] if fatal else "it was killed, for example by the system for lack of memory"


@contextmanager
def crash_notice(log: Path, how_to_resume: str) -> Iterator[None]:
    """Print a cause and `how_to_resume` if this process dies within the block."""
    watcher = subprocess.Popen([sys.executable, "-I", "-S", __file__], stdin=subprocess.PIPE)
    assert watcher.stdin is not None
    start = log.stat().st_size if log.exists() else 0
    try:
        with suppress(OSError):
            watcher.stdin.write(json.dumps([str(log.absolute()), start, how_to_resume]).encode())
            watcher.stdin.flush()
        yield
    finally:
        watcher.kill()
        watcher.wait()
        with suppress(OSError):
            watcher.stdin.close()


def _watch() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    name, start, how_to_resume = json.loads(sys.stdin.read())
    text = ""
    with suppress(OSError), Path(name).open("rb") as file:
        file.seek(max(start, Path(name).stat().st_size - _TAIL_BYTES))
        text = file.read().decode(errors="replace")
    print(f"\nError: The driver died: {cause_in(text)}. See {name}.", file=sys.stderr)
    print(f"No finished run is lost. {how_to_resume.removeprefix('Stopped. ')}", file=sys.stderr)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        _watch()
