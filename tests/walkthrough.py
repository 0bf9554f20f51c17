"""Follow docs/own-data.md with an installed `fairneg`, from as awkward a folder as users have.

python tests/walkthrough.py FOLDER_OF_THE_COMMAND SCRATCH
"""

import csv
import json
import os
import random
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "own-data.md"


def follow(programs, scratch):
    folder, rng = Path(scratch, "mes données"), random.Random(0)
    (folder / "sweeps").mkdir(parents=True)
    for name in ("analysis.py", "sweeps/__init__.py"):
        (folder / name).write_text("raise SystemExit('This file of the user was imported.')")
    page = PAGE.read_text()
    rows, products = (
        list(csv.reader(text.splitlines())) for text in re.findall(r"```csv\n(.*?)```", page, re.S)
    )
    genres = ["Drama", "Comedy", "Crime", "Horror"]
    products += [
        [str(item), ", ".join(rng.sample(genres, 1 + item % 3 // 2))] for item in range(100, 140)
    ]
    for user in range(60):
        rows += [[f"c{user}", str(item)] for item in rng.sample(range(100 + user % 2, 140, 2), 10)]
    for name, table in (("clicks.csv", rows), ("products.csv", products)):
        with (folder / name).open("w", newline="") as file:
            csv.writer(file).writerows(table)

    env = {k: v for k, v in os.environ.items() if not k.startswith(("MLFLOW_TRACKING", "RAY_ADD"))}
    env |= {"PATH": f"{programs}{os.pathsep}{env['PATH']}", "no_proxy": "127.0.0.1"}
    env["MLFLOW_DISABLE_TELEMETRY"] = "true"
    commands = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).replace("\\\n", "").splitlines()
    assert len(commands) >= 12
    outputs, options = [], {"shell": True, "cwd": folder, "env": env}
    with ExitStack() as servers:
        for command in commands:
            if command.endswith("&"):
                server = subprocess.Popen(command[:-1], start_new_session=True, **options)
                servers.callback(server.wait)
                servers.callback(os.killpg, server.pid, signal.SIGKILL)
                continue
            done = subprocess.run(command, capture_output=True, text=True, **options)
            assert done.returncode == 0, f"{command}\n{done.stderr}"
            outputs.append(done.stdout)

    _, *lists = csv.reader((folder / "recommendations.csv").read_text().splitlines())
    assert {user for user, *_ in lists} == {user for user, _ in rows[1:]}
    assert not {(user, item) for user, _, item, _ in lists} & set(map(tuple, rows))
    assert (folder / "runs" / "clicks" / "report" / "pareto.pdf").exists()
    assert " 42 items" in (folder / "model" / "MODEL_CARD.md").read_text()
    from_file = [row["item"] for row in csv.DictReader(outputs[-2].splitlines())]
    assert len(from_file) == 5 and not {"007", "012"} & set(from_file)
    assert [row["item"] for row in json.loads(outputs[-1])["predictions"]] == from_file


if __name__ == "__main__":
    follow(*sys.argv[1:])
