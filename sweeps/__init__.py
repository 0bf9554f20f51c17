"""Run a sweep on Ray Tune, searched by Optuna and recorded in MLflow."""

import os

from fairneg.lazy import collect_seldom, lazy_exports

if "RAY_RAYLET_PID" in os.environ:  # A Ray worker, which is about to import torch for a run.
    collect_seldom()

__all__, __getattr__ = lazy_exports(
    {
        "sweeps.doctor": ["diagnose"],
        "sweeps.driver": ["run_sweep"],
        "sweeps.export.retrain": ["export_model", "train_model"],
        "sweeps.plan": ["plan_sweep"],
        "sweeps.reproduction.running": ["reproduce"],
        "sweeps.execution.pareto_scheduler": ["ParetoScheduler"],
        "sweeps.state.status": ["read_status"],
        "sweeps.execution.trainable": ["FairNegTrainable"],
        "sweeps.tracking.mlflow_ui": ["serve_ui"],
    }
)
