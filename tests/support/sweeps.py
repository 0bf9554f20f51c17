"""Run the real command, and build sweeps without Ray."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from analysis.tracking.records import DONE, FAILED, RecordStore
from fairneg.data import save_data
from fairneg.errors import DivergedError
from fairneg.training.trainer import Trainer
from sweeps import driver
from sweeps.execution.run_steps import finish_run, step_run, visible_data
from sweeps.plan import plan_sweep
from sweeps.search.coordinator import Coordinator
from sweeps.state import folder as sweep_folder
from sweeps.tracking.mlflow_writer import MlflowWriter
from sweeps.tracking.sync import StoreSync
from sweeps.tracking.uris import choose_stores
from tests.support.datasets import interactions, item_sets, tastes_dataset

COMMAND = [str(Path(sys.executable).with_name("fairneg"))]
TINY_SPEC = {
    "objectives": ["ndcg_at_5", "recall_disp_at_5"],
    "trials": 3,
    "seeds": 2,
    "confirm_seeds": 2,
    "base": {"epochs": 3, "dim": 8, "ks": [5], "batch_size": 128},
    "space": {"l2": {"low": 0.001, "high": 0.5, "log": True}},
    "methods": {"uns": {}, "fairneg": {"beta": {"low": 0.1, "high": 0.9}}},
}
DIVERGING = {"method": "uns", "lr": 1e30, "l2": 0.01}


def fairneg(*arguments, **options):
    """Run the installed command to its end."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def tiny_data(folder, other_test=False, groups=None):
    """Write prepared data of 80 users and 48 items. `other_test` changes only the test split."""
    # Ids that sort in the order of their numbers, as those of prepared data do.
    users, items = (tuple(f"{n:02d}" for n in range(count)) for count in (80, 48))
    data = replace(tastes_dataset(), user_ids=users, item_ids=items)
    if groups:
        numbers = (np.arange(48) * len(groups) // 48).astype(np.int32)
        data = replace(data, group_names=tuple(sorted(groups)), item_groups=numbers)
    if other_test:
        rng = np.random.default_rng(1)
        visible = zip(*map(item_sets, data.splits.values()), strict=True)
        rows = [
            rng.permutation(sorted(set(range(48)).difference(*s)))[:3].tolist() for s in visible
        ]
        data = replace(data, test=interactions(rows))
    save_data(data, folder)
    return folder


def write_spec(file, **changes):
    """Write TINY_SPEC with `changes` to its top-level keys."""
    file.write_text(json.dumps(TINY_SPEC | changes))
    return file


class LocalWriter:
    """Stands in for `MlflowProcess`, whose start would add seconds to every test."""

    def __init__(self):
        self.writers, self.lock = {}, threading.Lock()

    def call(self, target, method, *arguments):
        with self.lock:
            if target.folder not in self.writers:
                self.writers[target.folder] = MlflowWriter(*target)
            getattr(self.writers[target.folder], method)(*arguments)

    def close(self):
        pass


@contextmanager
def open_sweep(out, data, start_from=None, writer=LocalWriter, **changes):
    """Start or resume a sweep's folder, and yield its (plan, coordinator, sync)."""
    plan = plan_sweep(TINY_SPEC | changes, data=data, out=out, start_from=start_from)
    if plan.manifest is None:
        manifest = sweep_folder.new_manifest(out, plan.spec, plan.arms, plan.data)
        sweep_folder.create(out, manifest, plan.data, plan.inherited)
    with sweep_folder.driver_lock(out):
        manifest = sweep_folder.manifest_to_resume(out, plan.spec, plan.data)
        manifest |= {"spec": plan.spec.model_dump(mode="json"), "spaces": plan.spaces}
        manifest = sweep_folder.write_manifest(out, manifest)
        coordinator = Coordinator(plan.spec, plan.arms, RecordStore(out), window=4)
        stores = choose_stores(out, manifest, None, None)
        sync = StoreSync(out, manifest, coordinator, stores, writer())
        try:
            yield plan, coordinator, sync
            sync.update()
            sync.finish()
            assert not sync.unsynced_stores, sync.errors
        finally:
            sync.close(stopped=False)
            sync.mlflow.close()


def train_all(plan, coordinator, sync):
    """Train a sweep's runs one after another in this process."""
    while run := coordinator.next_run():
        trial = coordinator.trials[run.config]
        visible = visible_data(plan.data, run.stage, run.seed)
        trainer = Trainer(visible, trial.config.settings, run.seed)
        reranking = coordinator.reranking_job(run)
        try:
            while not trainer.done:
                step_run(trainer, reranking)
            vars(run).update(finish_run(trainer, reranking)[0], state=DONE)
        except DivergedError as error:
            run.state, run.error, run.error_kind = FAILED, str(error), "diverged"
        run.history, run.epochs, run.attempts = trainer.history, len(trainer.history), 1
        coordinator.record(run)
        sync.send_ended_run(run.key, trial)


def build_sweep(out, data, **changes):
    """Train and sync a whole sweep in this process, without status.json, and return its folder."""
    with open_sweep(out, data, **changes) as parts:
        train_all(*parts)
    return out


@contextmanager
def without_ray():
    """Let the real driver run its sweeps in this process, and write to MLflow from it."""

    def train(_, sweeps, address):
        for sweep in sweeps:
            train_all(sweep.plan, sweep.coordinator, sweep.sync)

    with (
        patch.object(driver._Driver, "_train", train),
        patch.object(driver, "MlflowProcess", LocalWriter),
    ):
        yield


def undominated(costs):
    """Return whether each row of costs is Pareto-optimal, by brute force."""
    rows = [tuple(row) for row in costs]
    return [
        not any(b != a and all(x <= y for x, y in zip(b, a, strict=True)) for b in rows)
        for a in rows
    ]
