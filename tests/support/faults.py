"""Inject failures into a running sweep, and audit its results. The soak test uses both too."""

import json
import os
from contextlib import contextmanager
from statistics import fmean

import optuna
import psutil

from analysis.tracking.client import all_runs, connect
from analysis.tracking.metric_keys import encode_key
from analysis.tracking.records import FIRST_CONFIRM_SEED, RecordStore, run_key
from analysis.tracking.sweep_format import SWEEP_FORMAT
from analysis.tracking.uris import local_uri
from fairneg import train
from fairneg.data import load_data
from sweeps.tracking.uris import open_storage
from tests.support.clusters import Node, wait_until
from tests.support.sweeps import COMMAND, undominated, write_spec

# FairNeg with unchanged results. Files in CONTROLS make its epochs slow down, pause or fail.
_MODULE = """
import os
import time
from pathlib import Path

from fairneg.methods.fairneg import FairNeg
from fairneg.training.trainer import derive_seed

CONTROLS = Path({controls!r})


class Steered(FairNeg):
    def train_epoch(self, epoch, seed):
        if (CONTROLS / "break").exists() or (
            (CONTROLS / "break-seed-1").exists() and seed == derive_seed(1, epoch, 1)
        ):
            raise RuntimeError("the cable is loose")
        (CONTROLS / f"pid-{{os.getpid()}}").touch()
        if (CONTROLS / "slow").exists():
            time.sleep(0.2)
        while (CONTROLS / f"hold-{{epoch}}").exists():
            (CONTROLS / f"held-{{epoch}}-{{os.getpid()}}").touch()
            time.sleep(0.05)
        return super().train_epoch(epoch, seed)
"""
METHOD = "steered"


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Victim:
    """A real `fairneg sweep` of one method in `folder`, which a test can pause, break or kill."""

    def __init__(self, folder, data, *arguments, env=None, epochs=8, **changes):
        self.folder, self.out, self.controls = folder, folder / "out", folder / "controls"
        self.controls.mkdir(parents=True)
        (folder / "steered.py").write_text(_MODULE.format(controls=str(self.controls)))
        spec = {
            "base": {"epochs": epochs, "patience": epochs, "dim": 8, "ks": [5], "batch_size": 128},
            "methods": {METHOD: {"method": "steered:Steered", "beta": {"low": 0.1, "high": 0.9}}},
            "trials": 2,
            "confirm_seeds": 1,
            "search": {"prune": False},
            "checkpoint_seconds": 1e-6,
            "resources": {"concurrency": 1},
        }
        write_spec(folder / "spec.yaml", **spec | changes)
        self.arguments = ["sweep", "spec.yaml", "--data", data, "--out", "out", *arguments]
        self.env, self.starts = env or dict(os.environ), []

    def start(self, *more, prefix=()):
        command = [*prefix, *COMMAND, *map(str, [*self.arguments, *more])]
        self.starts.append(Node(command, self.env, self.folder / f"start-{len(self.starts)}.log"))
        self.driver = self.starts[-1].process

    @property
    def output(self):
        return self.starts[-1].log.read_text()

    def wait(self, seconds=300):
        """Wait for the driver to exit, and return its exit code."""
        return self.driver.wait(seconds)

    def until(self, condition, what):
        """Wait for `condition`, and fail at once if the driver exits first."""

        def checked():
            assert self.driver.poll() is None, self.output
            return condition()

        return wait_until(checked, what, seconds=300)

    def workers(self, marker="pid"):
        """Return the live workers that have written a marker file named `<marker>-<pid>`."""
        found = []
        for file in sorted(self.controls.glob(f"{marker}-*")):
            try:
                found.append(psutil.Process(int(file.name.rpartition("-")[2])))
            except psutil.NoSuchProcess:
                file.unlink(missing_ok=True)
        return list(filter(is_alive, found))

    def hold(self, epoch):
        """Make runs pause before `epoch`, and before no other epoch. None releases them."""
        before = set(self.controls.glob("hold-*"))
        if epoch:
            (self.controls / f"hold-{epoch}").touch()
        for file in before - {self.controls / f"hold-{epoch}"}:
            file.unlink()

    def held_at(self, epoch):
        """Wait until a run pauses before `epoch`, and return its worker process."""
        self.hold(epoch)
        return self.until(lambda: self.workers(f"held-{epoch}"), f"epoch {epoch}")[0]

    def kill_driver_at(self, epoch):
        """SIGKILL only the driver, wait for its worker to exit, and return its former processes."""
        worker = self.held_at(epoch)
        processes = self.starts[-1].processes()
        self.driver.kill()
        self.wait()  # Otherwise `victim` would kill them on exit, hiding whether Ray did.
        wait_until(lambda: not is_alive(worker), "the dead driver's worker to end")
        return processes

    def status(self):
        file = self.out / "status.json"
        return json.loads(file.read_bytes()) if file.exists() else {}


@contextmanager
def victim(*arguments, **options):
    sweep = Victim(*arguments, **options)
    try:
        yield sweep
    finally:
        for start in sweep.starts:
            start.kill()


def mlflow_runs(out, tracking_uri=None):
    client = connect(tracking_uri or local_uri(out))
    experiment = client.get_experiment_by_name(SWEEP_FORMAT.read(out)["name"])
    return client, all_runs(client, experiment.experiment_id)


def optuna_trials(out, storage=None, method=METHOD):
    database = open_storage(storage or f"sqlite:///{out / 'optuna.db'}")
    name = f"{SWEEP_FORMAT.read(out)['name']}/{method}"
    return optuna.load_study(study_name=name, storage=database).trials


def _untimed(history):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in history]


def _audit_run(run, config, data, client, mlflow_run):
    reference = train(data, config.settings | {"method": "fairneg"}, seed=run.seed)
    if run.state == "pruned":
        assert _untimed(run.history) == _untimed(reference.history[: run.epochs]), run
    else:
        expected = "done", reference.best_epoch, reference.valid
        assert (run.state, run.best_epoch, run.valid) == expected, run
        assert _untimed(run.history) == _untimed(reference.history), run
    assert run.test == (reference.test if run.stage == "confirm" else None), run
    assert {key: mlflow_run.data.metrics[f"valid_{key}"] for key in run.valid} == run.valid, run
    for key in reference.history[0]:
        points = client.get_metric_history(mlflow_run.info.run_id, encode_key(key))
        points = sorted((point.step, point.value) for point in points)
        # An attempt that was killed may have gone further than the one that was pruned.
        rows = reference.history[: max(len(points), run.epochs)]
        assert [step for step, _ in points] == [row["epoch"] for row in rows], (run, key)
        if key != "seconds":
            assert [value for _, value in points] == [row[key] for row in rows], (run, key)


def audit(out, trials, tracking_uri=None, storage=None, earlier_trials=None):
    """Assert that a finished sweep holds each expected run exactly once, and return the runs.

    For an extended sweep, `earlier_trials` is the budget at which it had first finished.
    """
    records, spec = RecordStore(out), SWEEP_FORMAT.read(out)["spec"]
    configs, runs = {c.id: c for c in records.configs()}, {r.key: r for r in records.runs()}
    ids = [f"{METHOD}-{number:03d}" for number in range(trials)]
    assert list(configs) == ids
    searched = {id_: [run_key(id_, "search", seed) for seed in range(spec["seeds"])] for id_ in ids}
    means = {}
    for id_, keys in searched.items():
        if spec["search"]["prune"] and (runs[keys[0]].state == "pruned" or runs[keys[0]].lost_race):
            searched[id_] = [key for key in keys if key in runs]
            continue
        assert {runs[key].state for key in keys} == {"done"}
        means[id_] = [fmean(runs[key].valid[name] for key in keys) for name in spec["objectives"]]
    finalists = {ids[0]} & means.keys()
    for budget in {trials, earlier_trials or trials}:
        done = [id_ for id_ in ids[:budget] if id_ in means]
        front = undominated([(-means[id_][0], means[id_][1]) for id_ in done])
        finalists |= {id_ for id_, is_on in zip(done, front, strict=True) if is_on}
    fresh = range(FIRST_CONFIRM_SEED, FIRST_CONFIRM_SEED + spec["confirm_seeds"])
    confirmed = {run_key(id_, "confirm", seed) for id_ in finalists for seed in fresh}
    assert runs.keys() == confirmed.union(*searched.values())

    client, logged = mlflow_runs(out, tracking_uri)
    assert sorted(mlflow_run.data.tags["fairneg.key"] for mlflow_run in logged) == sorted(
        [*ids, *runs]
    )
    assert {mlflow_run.info.status for mlflow_run in logged} == {"FINISHED"}
    by_key, data = (
        {mlflow_run.data.tags["fairneg.key"]: mlflow_run for mlflow_run in logged},
        load_data(out / "data"),
    )
    for key, run in runs.items():
        assert by_key[key].data.tags["mlflow.parentRunId"] == by_key[run.config].info.run_id
        _audit_run(run, configs[run.config], data, client, by_key[key])

    stored_trials = optuna_trials(out, storage)
    assert [(t.user_attrs["config"], t.state.name) for t in stored_trials] == [
        (id_, "COMPLETE" if id_ in means else "PRUNED") for id_ in ids
    ]
    for trial, id_ in zip(stored_trials, ids, strict=True):
        pairs = zip(trial.values or [], means.get(id_, []), strict=True)
        assert all(abs(a - b) < 1e-12 for a, b in pairs)
    assert not (out / "checkpoints").exists()
    return list(runs.values())
