"""Run the CUDA tests, the engines' benchmark and a short sweep, and write one page of results.

Each step has its own process and a time limit, so a crash or a hang still leaves a page. The page
has no host name and no path of this machine, and is meant to be attached to a bug report.
"""

import argparse
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

from analysis.tracking.records import RecordStore
from fairneg.system.storage import write_atomic

_SECONDS, _LAST_LINES = 1800, 30
_SWEEP = ["trials=2", "confirm_seeds=1", "base.epochs=10", "resources.gpus=0.5"]


def run_step(command: list[str], seconds: float = _SECONDS) -> tuple[str | None, str]:
    """Return why a command failed or None, and the end of its output."""
    environment, problem = os.environ | {"TRITON_INTERPRET": "0"}, None
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command, stdout=log, stderr=log, env=environment, process_group=0
        )
        try:
            problem = f"exit code {process.returncode}" if process.wait(seconds) else None
        except subprocess.TimeoutExpired:
            problem = f"no end after {seconds:g} s"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        return problem, "\n".join(log.read().strip().splitlines()[-_LAST_LINES:])


def _steps(out: Path) -> dict[str, list[str]]:
    python, fairneg = [sys.executable], [sys.executable, "-m", "sweeps"]
    check = "from fairneg.engines.devices import gpu_problem as p; raise SystemExit(p())"
    return {
        "A usable GPU": [*python, "-c", check],
        "Engines": [*fairneg, "doctor", "--benchmark"],
        "CUDA tests": [*python, "-m", "pytest", "-m", "cuda", "-q", "--tb=line"],
        "A short sweep": [*fairneg, "sweep", f"--out={out}", *(f"--set={s}" for s in _SWEEP)],
    }


def _without_private_names(text: str, scratch: str) -> str:
    names = {scratch: "TMP", str(Path.cwd()): ".", str(Path.home()): "~", platform.node(): "HOST"}
    for name, shown in names.items():
        text = text.replace(name, shown) if len(name) > 2 else text
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    page, problems = parser.parse_args().out, {}
    lines = ["# fairneg on a GPU", "", f"{platform.platform()}, Python {platform.python_version()}"]
    with tempfile.TemporaryDirectory() as scratch:
        for number, (name, command) in enumerate(_steps(sweep := Path(scratch, "sweep")).items()):
            print(f"{name}...", file=sys.stderr)
            problems[name], output = run_step(command)
            lines += ["", f"## {name}: {problems[name] or 'passed'}", "", "```", output, "```"]
            if sweep.exists():
                workers = (run.worker for run in RecordStore(sweep).runs(history=False))
                placed = Counter(f"{w.get('engine')} on {w.get('device')}" for w in workers)
                lines += ["", f"Runs by engine and device: {json.dumps(placed)}"]
            write_atomic(page, _without_private_names("\n".join(lines) + "\n", scratch))
            if number == 0 and problems[name]:
                break
    for name, problem in problems.items():
        print(f"{name}: {problem or 'passed'}")
    print(f"The details are in {page}.")
    sys.exit(any(problems.values()))


if __name__ == "__main__":
    main()
