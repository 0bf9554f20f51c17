import json
import sqlite3

import pytest
import torch
from typer.testing import CliRunner

from sweeps.cli import app
from tests.support.ports import refusing_port


def doctor(*arguments):
    return CliRunner().invoke(app, ["doctor", *arguments], catch_exceptions=False)


def test_this_machine_and_a_reachable_storage(tmp_path):
    sqlite3.connect(tmp_path / "optuna.db").close()
    done = doctor("--json", "--storage", f"sqlite:///{tmp_path}/optuna.db")
    diagnosis = json.loads(done.stdout)
    assert (done.exit_code, diagnosis["cluster"], diagnosis["storage"]["answers"]) == (
        0,
        None,
        True,
    )
    assert [node["gpus"] for node in diagnosis["nodes"]] == [torch.cuda.device_count()]


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_each_unreachable_service_is_named_without_credentials(flags):
    closed = f"127.0.0.1:{refusing_port()}"
    location = f"ann:hunter2@{closed}"
    stores = [
        "--tracking-uri",
        f"http://{location}",
        "--storage",
        f"postgresql://{location}/optuna",
    ]
    done = doctor("--address", f"ray://{location}", *stores, *flags)
    assert done.exit_code == 1
    for start in (
        "Ray cluster at ray",
        "Cannot reach the MLflow tracking store at http",
        "Cannot reach the Optuna storage at postgresql",
    ):
        assert f"{start}://{closed}" in done.stdout
    assert "hunter2" not in done.output


def test_a_missing_database_is_not_created(tmp_path):
    assert doctor("--tracking-uri", f"sqlite:///{tmp_path}/typo.db").exit_code == 1
    assert not list(tmp_path.iterdir())


def test_the_benchmark_times_each_engine_and_names_one_that_fails_its_check(monkeypatch, capsys):
    from fairneg.engines.fused.propagation import Propagation
    from sweeps.cli.doctor import doctor
    from sweeps.cluster import engine_benchmark

    monkeypatch.setattr(engine_benchmark, "_SHAPE", {"users": 90, "items": 60, "interactions": 900})
    monkeypatch.setattr(engine_benchmark, "_SECONDS", 0)
    monkeypatch.setattr(Propagation, "_two_steps", lambda *_: None)
    doctor(benchmark=True)
    rows = [
        line.split("core")[1].split()
        for line in capsys.readouterr().out.splitlines()
        if "CPU core" in line
    ]
    assert [row[:2] for row in rows] == [
        [e, b] for b in ("mf", "lightgcn") for e in ("fused", "torch")
    ]
    assert float(rows[0][2]) > 0 and rows[0][3:] == ["equals", "torch"]
    assert rows[2][2] == "failed:" and "differ" in rows[2]
