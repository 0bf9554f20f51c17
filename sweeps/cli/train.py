"""`fairneg train`: one run, without Ray."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairneg.errors import InputError
from sweeps.cli.data_options import SOURCES, with_data_options
from sweeps.cli.options import Register, TrackingUri
from sweeps.cli.output import JsonFlag, console, print_epoch, print_json, print_saved

if TYPE_CHECKING:
    from fairneg.reranking.weights import Reranking
    from fairneg.settings.config import TrainConfig
    from fairneg.settings.config_errors import SettingValues
    from fairneg.training.result import Result

_SET_HELP = "A training setting, such as method=uns or dim=32. Repeat for more."
_MAIN_METRICS = ("ndcg", "recall", "recall_disp", "recall_min", "exposure_disp", "user_gap")
_WEIGHTS_SHOWN = 4

Everything = Annotated[
    bool, typer.Option("--all", help="Print every metric at every k, and every weight.")
]


@with_data_options
def train(
    data: Annotated[str, typer.Option("--data", metavar="DATA", help=SOURCES)],
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same run.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Save the model in this new folder.")
    ] = None,
    register: Register = None,
    tracking_uri: TrackingUri = None,
    everything: Everything = False,
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Train one model, and print its validation and test metrics."""
    import fairneg
    from fairneg.methods.registry import find_method
    from fairneg.training.resolve_config import resolve

    settings, model = parse_config(overrides or [], resolve).model_dump(), None
    if out is None and (register or tracking_uri):
        raise InputError("--register and --tracking-uri apply to a saved model. Add --out MODEL.")
    method = find_method(settings["method"])
    epochs = 1 if method.is_closed_form else settings["epochs"]
    progress = partial(print_epoch, epochs=epochs)
    loaded = fairneg.load_data(data, **data_options)
    if out is None:
        result = fairneg.train(loaded, settings, seed=seed, on_epoch=progress)
    else:
        from sweeps.export.retrain import train_model

        options = {"register": register, "tracking_uri": tracking_uri}
        result, model = train_model(loaded, settings, out, seed=seed, on_epoch=progress, **options)
    if as_json:
        return print_json(result.to_dict() | {"model": model})
    backbone = f" ({settings['backbone']})" if method.has_backbone else ""
    name = result.data.name + (" (synthetic)" if result.data.synthetic else "")
    title = f"{settings['method']}{backbone} on {name}, seed {result.seed}"
    title += f": best epoch {result.best_epoch} of {len(result.history)}"
    print_result(result, title, everything)
    if model is not None:
        print_saved(model)


def parse_config(
    overrides: list[str], resolve: Callable[["SettingValues"], "TrainConfig"]
) -> "TrainConfig":
    """Return the config that `resolve` makes of the `--set` flags."""
    from fairneg.settings.config_errors import SettingError
    from search_spaces import parse_overrides

    settings = parse_overrides(overrides)
    for key in ("seed", "data"):
        if key in settings:
            raise InputError(f"--set {key}: not a training setting. Use --{key} {settings[key]}.")
    try:
        return resolve(settings)
    except SettingError as error:
        given = error.path and error.path[0] in settings
        raise InputError(f"--set {error}" if given else str(error)) from None


def print_result(result: "Result", title: str, everything: bool) -> None:
    """Print a run's metrics, and any group weights."""
    _print_metrics(result, title, everything)
    if result.reranking is not None:
        _print_weights(result.reranking, result.data.group_names, everything)


def _print_weights(reranking: "Reranking", groups: Sequence[str], everything: bool) -> None:
    from fairneg.reranking.policies import FLOOR, bound_in_words

    weights, shown = reranking.weights, len(groups) if everything else _WEIGHTS_SHOWN
    fitted = "the fitted users; `valid` above is cross-fitted"
    if reranking.parity == FLOOR:
        fitted = "all users. Over a split's users, a small group's share varies"
    print(
        f"\nRe-ranked for {bound_in_words(reranking.parity, reranking.bound)}: "
        f"{'MISSED' if reranking.missed_bound else 'reached'}.\nIt is "
        f"{reranking.fitted_disparity:.4f} on {fitted}."
    )
    whose = ", for users without one (--json has the rest)" * bool(weights.by_user_group)
    is_offset = weights.scale == "logit"
    values = weights.offsets if is_offset else weights.multipliers
    strongest = sorted(range(len(groups)), key=lambda group: -abs(weights.shifts[group]))
    print(f"Score {'offsets' if is_offset else 'multipliers'} by group{whose}:")
    for group in sorted(strongest[:shown]):
        print(f"  {values[group]:{'+' if is_offset else ''}.4f}  {groups[group]}")
    if len(groups) > shown:
        print(f"  ...and {len(groups) - shown} weaker ones.")


def _print_metrics(result: "Result", title: str, everything: bool) -> None:
    from rich.table import Column, Table

    from fairneg.metrics import noise_level
    from fairneg.metrics.builtin import BUILTIN_METRICS
    from fairneg.metrics.registry import load_metrics
    from fairneg.reranking.policies import policy_of
    from fairneg.settings.protocols import protocol_of

    config = result.config
    test, intervals = result.test or {}, result.test_interval or {}
    numbers = (Column(name, justify="right", no_wrap=True) for name in ("valid", "test", "95%"))
    table = Table(Column("metric", overflow="fold"), *numbers, "better", box=None, pad_edge=False)
    own = load_metrics(config.metrics)
    main = [f"{name}_at_{config.ks[0]}" for name in (*_MAIN_METRICS, *own)]
    main += [f"{policy_of(vars(config)).metric}_at_{config.ks[0]}"]
    attributes = result.data.attributes
    main = [
        each for key in dict.fromkeys(main) for each in (key, *(f"{key}/{a}" for a in attributes))
    ]
    keys = list(result.valid) if everything else [key for key in main if key in result.valid]
    for key in keys:
        metric = (BUILTIN_METRICS | own).get(key.partition("_at_")[0])
        better = "" if metric is None else "higher" if metric.higher_is_better else "lower"
        cells = ["-", "-"]
        if key in test:
            cells = [f"{test[key]:.4f}", "{:.4f} to {:.4f}".format(*intervals[key])]
        table.add_row(key, f"{result.valid[key]:.4f}", *cells, better)
    console().print(title, f"Test protocol: {protocol_of(vars(config))}", table, sep="\n")
    if not everything:
        print(f"--all adds {len(result.valid) - len(keys)} more: by group, and at other k.")
    if result.data.test is not None:
        k, sizes = config.ks[0], result.data.group_counts(result.data.test)
        spans = result.data.membership.attributes.values()
        noise = max(noise_level(test[f"recall_avg_at_{k}"], sizes[span]) for span in spans)
        print("The test intervals cover the sample of users, and not other seeds.")
        print(f"Sampling noise alone gives these groups a recall_disp_at_{k} of about {noise:.3f}.")
