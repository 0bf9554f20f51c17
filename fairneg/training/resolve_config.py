"""Turn a flat mapping of settings into a method's typed config, and check it against the data."""

import importlib.util
import logging
import os
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import torch

from fairneg.backbones.registry import find_backbone
from fairneg.data import Dataset
from fairneg.data.events import TIME, WEIGHT
from fairneg.engines.devices import first_line, gpu_problem
from fairneg.engines.select import KERNEL_BACKBONES
from fairneg.errors import InputError, argument, suggest
from fairneg.methods.pair_weights import RecencyConfig
from fairneg.methods.registry import builtin_methods, find_method
from fairneg.metrics import Metric
from fairneg.metrics.builtin import BUILTIN_METRICS
from fairneg.metrics.registry import load_metrics, needs_user_groups
from fairneg.reranking.policies import bound_problem
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingError, validate
from fairneg.settings.plugins import reference_to
from fairneg.system.memory import require_memory

log = logging.getLogger(__name__)

# Cosine scores ignore the embeddings' lengths, and gain from more dimensions than BPR's do.
_SOFTMAX_DEFAULTS = {"dim": 128, "l2": 0.0, "lr": 0.002, "optimizer": "sparse_adam"}


@cache
def _combine(first: type[TrainConfig], second: type[TrainConfig]) -> type[TrainConfig]:
    if issubclass(first, second):
        return first
    return second if issubclass(second, first) else type(first.__name__, (first, second), {})


def _get_or_default(settings: Mapping[str, Any], key: str) -> Any:
    return settings.get(key, TrainConfig.model_fields[key].default)


def config_class(settings: Mapping[str, Any]) -> type[TrainConfig]:
    """Return the config class with the fields of the method and backbone in `settings`."""
    method = find_method(_get_or_default(settings, "method"))
    return _combine(method.Config, find_backbone(_get_or_default(settings, "backbone")).Config)


def _named(value: object) -> object:
    """Replace a class, also in a list, by the text that names it."""
    if isinstance(value, list | tuple):
        return [_named(each) for each in value]
    return reference_to(value) if isinstance(value, type) else value


def resolve(settings: Mapping[str, Any]) -> TrainConfig:
    """Validate settings and fill in defaults. The method's defaults override the backbone's."""
    settings = {key: _named(value) for key, value in settings.items()}
    model = config_class(settings)
    name, backbone = _get_or_default(settings, "method"), _get_or_default(settings, "backbone")
    for key in settings.keys() - model.model_fields.keys():
        owners = [n for n, other in builtin_methods().items() if key in other.Config.model_fields]
        if owners:
            raise SettingError(
                (key,), f"not a setting of {name}, but of {', '.join(owners)}. Remove it here."
            )
    method = find_method(name)
    defaults = find_backbone(backbone).defaults if method.has_backbone else {}
    defaults = defaults | method.defaults_on(backbone)
    if method.has_backbone and settings.get("loss", defaults.get("loss")) == "softmax":
        defaults |= _SOFTMAX_DEFAULTS
    config = validate(model, {**defaults, **settings})
    _check_engine(config)
    _epoch_metric(config)
    return config


def _epoch_metric(config: TrainConfig) -> type[Metric]:
    """Return the metric that selects the best epoch, after loading all of the config's own."""
    try:
        known = BUILTIN_METRICS | load_metrics(config.metrics)
    except InputError as error:
        raise SettingError(("metrics",), str(error)) from error
    if (name := config.epoch_metric) not in known:
        hint = suggest(name.partition("_at_")[0], known)
        raise SettingError(("epoch_metric",), f"{name!r} is not a metric's name. {hint}")
    return known[name]


def unused_settings(config: TrainConfig) -> dict[str, str]:
    """Return the settings that cannot affect a run of `config`, each with the reason.

    Inherited declarations do not count, since a subclass may use what its parent ignores.
    """
    method, unused = find_method(config.method), TrainConfig.unused_settings(config)
    backbone = find_backbone(config.backbone) if method.has_backbone else None
    for owner in (vars(method).get("Config"), backbone and vars(backbone).get("Config"), backbone):
        if owner is not None and "unused_settings" in vars(owner):
            unused |= owner.unused_settings(config)
    return unused


def _check_engine(config: TrainConfig) -> None:
    has_kernels = config.engine in ("fused", "triton") and find_method(config.method).has_backbone
    if has_kernels and find_backbone(config.backbone) not in KERNEL_BACKBONES:
        known = " and ".join(backbone.name for backbone in KERNEL_BACKBONES)
        raise SettingError(
            ("engine",),
            f"{config.engine} trains only {known}, not {config.backbone}. Set engine=auto.",
        )
    if has_kernels and (config.engine, config.loss) == ("triton", "softmax"):
        raise SettingError(("engine",), "triton has no kernels for softmax. Set engine=auto.")


def check_config_for_data(config: TrainConfig, data: Dataset) -> None:
    """Raise an InputError if the config cannot be trained on this data set."""
    _check_engine(config)  # A directly constructed config has not been through `resolve`.
    if needs_user_groups(_epoch_metric(config)) and not data.user_group_names:
        problem = f"{data.name} has no user groups. Add {argument('users', 'FILE')}."
        raise SettingError(("epoch_metric",), problem)
    if max(config.ks) > data.n_items:
        raise SettingError(
            ("ks",),
            f"k = {max(config.ks)} is above the {data.n_items} items of {data.name}. "
            f"Set a smaller `ks`, such as {max(data.n_items // 4, 1)}, or in a sweep, use "
            "`objectives` at that k.",
        )
    bounds = [] if config.rerank is None else [config.rerank]
    if reason := bound_problem(data, config.rerank_for, bounds, config.ks[0]):
        raise SettingError(("rerank",), reason)
    if isinstance(config, RecencyConfig) and config.recency:
        require_times(data)
    if reason := find_method(config.method).objection(data):
        raise InputError(f"{config.method} cannot run on {data.name}: {reason}")


def require_times(data: Dataset) -> None:
    """Raise a SettingError about `recency` unless the training rows have times."""
    if not data.train.has(TIME):
        problem = f"{data.name} keeps no times. Add {argument('split', 'date')}, or remove this."
        raise SettingError(("recency",), problem)


def warn_of_unused_weights(methods: Iterable[str], data: Dataset) -> None:
    """Name those of the methods that ignore the data's weights, if it has any."""
    ignoring = [name for name in dict.fromkeys(methods) if not find_method(name).uses_weights]
    if ignoring and data.train.has(WEIGHT):
        able = [name for name, method in builtin_methods().items() if method.uses_weights]
        log.warning(
            "The weights are not used by %s, where each interaction counts once. %s use them.",
            *(", ".join(ignoring), ", ".join(able)),
        )


@cache
def _has_usable_gpu() -> bool:
    """Return whether torch can compute on a GPU, and warn once if there is one that it cannot."""
    if not torch.cuda.device_count():
        return False
    if problem := gpu_problem():
        log.warning("The GPU cannot be used (%s), so training uses the CPU.", problem)
    return problem is None


def _check_triton(device: torch.device) -> None:
    if importlib.util.find_spec("triton") is None:
        raise SettingError(("engine",), "triton is not installed. Install it, or set engine=auto.")
    is_interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not is_interpreted:
        raise SettingError(
            ("engine",),
            f"triton needs a CUDA device, and this run has {device}. Set engine=auto, or to test "
            "the kernels slowly on the CPU, set TRITON_INTERPRET=1.",
        )


def choose_device(config: TrainConfig) -> torch.device:
    """Return the device that `config` asks for, or raise a SettingError if it is unavailable."""
    if config.device == "auto":
        device = torch.device("cuda" if config.engine != "fused" and _has_usable_gpu() else "cpu")
    else:
        try:
            device = torch.device(config.device)
            torch.zeros(1, device=device).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            raise SettingError(
                ("device",),
                f"torch cannot use {config.device!r} here ({first_line(error)}). Set device=cpu.",
            ) from error
    if config.engine == "fused" and device.type != "cpu":
        raise SettingError(("engine",), "fused runs on the CPU only. Set engine=auto.")
    if config.engine == "triton":
        _check_triton(device)
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return device


def require_training_memory(config: TrainConfig, data: Dataset) -> None:
    """Raise an InputError if training cannot fit in this machine's memory.

    The estimate covers the weights, Adam's two moments, the best epoch's embeddings, and one
    epoch's triples.
    """
    tables = 4 * 4 * (data.n_users + data.n_items) * config.dim
    triples = 3 * 8 * len(data.train) * config.negatives
    what = f"Training on {data.name} with dim {config.dim} and negatives {config.negatives}"
    fix = f"Lower dim or negatives, or filter the data with {argument('k_core')}."
    require_memory(tables + triples, what, fix)
