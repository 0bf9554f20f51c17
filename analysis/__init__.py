"""Read sweeps from MLflow into one tidy DataFrame, and draw conclusions from it."""

from fairneg.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    {
        "analysis.pick": ["pick_config"],
        "analysis.comparisons": ["confirmed_means", "dominated_baselines", "paired_tests"],
        "analysis.summaries": ["summarise_configs"],
        "analysis.front": ["read_front"],
        "analysis.importance": ["importances"],
        "analysis.report.writing": ["write_report"],
        "analysis.runs": ["load_curves", "load_runs"],
        "analysis.hypervolume": ["hypervolume_by_trial", "hypervolumes"],
    }
)
