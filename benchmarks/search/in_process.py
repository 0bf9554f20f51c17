"""Run a sweep's search stage through the real coordinator, in this process and without Ray."""

import time

from analysis.tracking.records import DONE, FAILED, RecordStore, RunRecord
from fairneg import Dataset, DivergedError, Trainer
from sweeps.execution.run_steps import finish_run, step_run
from sweeps.plan import Plan
from sweeps.search.coordinator import Coordinator
from sweeps.state import folder as sweep_folder


def _execute(coordinator: Coordinator, run: RunRecord, data: Dataset) -> None:
    trainer = Trainer(data, coordinator.trials[run.config].config.settings, run.seed)
    reranking = coordinator.reranking_job(run)
    try:
        while not trainer.done:
            step_run(trainer, reranking)
            run.history, run.epochs = trainer.history, len(trainer.history)
            if coordinator.prune(run, after=run.epochs - 1):
                return
        vars(run).update(finish_run(trainer, reranking)[0], state=DONE)
    except DivergedError as error:
        run.state, run.error = FAILED, str(error)


def run_search(plan: Plan) -> None:
    """Start or resume the search of a plan, with the configs that two workers would try."""
    if plan.manifest is None:
        manifest = sweep_folder.new_manifest(plan.out, plan.spec, plan.arms, plan.data)
        sweep_folder.create(plan.out, manifest | {"spaces": plan.spaces}, plan.data, plan.inherited)
    coordinator = Coordinator(
        plan.spec, plan.arms, RecordStore(plan.out), n_train=len(plan.data.train)
    )
    data = plan.data.without_test()
    while run := coordinator.next_run():
        run.started, cpu = time.time(), time.process_time()
        _execute(coordinator, run, data)
        run.ended, run.seconds = time.time(), time.process_time() - cpu
        coordinator.record(run)
