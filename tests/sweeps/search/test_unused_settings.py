"""A search skips the settings that cannot affect a run, and training confirms each of them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from pydantic import Field

from analysis.tracking.records import DONE, RecordStore
from fairneg import BprMethod, InputError, TrainConfig, train
from fairneg.backbones.mf import MatrixFactorisation
from fairneg.methods.ease import Ease
from fairneg.training.resolve_config import resolve, unused_settings
from search_spaces import plan_arms
from sweeps import plan_sweep
from sweeps.search.coordinator import Coordinator
from sweeps.search.strategies import AsynchronousSearch
from sweeps.state import folder as sweep_folder

SPEC = {"objectives": ["ndcg_at_5", "recall_disp_at_5"], "seeds": 1, "confirm_seeds": 0}
BOTH = {"backbone": ["mf", "lightgcn"], "layers": [1, 2, 3]}


class WarmConfig(TrainConfig):
    warm: bool = False
    heat: float = Field(1.0, gt=0)

    def unused_settings(self):
        return super().unused_settings() | ({} if self.warm else {"heat": "`warm` is false"})


class Warm(BprMethod):
    Config = WarmConfig


class LowRankEase(Ease):
    """A subclass, which may use `dim` although its parent does not."""


class DeepMf(MatrixFactorisation):
    """A subclass, which may use `layers` although its parent does not."""


@pytest.fixture
def plan(tiny, tmp_path):
    def planned(out="out", start_from=None, **keys):
        return plan_sweep(SPEC | keys, data=tiny, out=tmp_path / out, start_from=start_from)

    return planned


def create(plan, **changes):
    manifest = sweep_folder.new_manifest(plan.out, plan.spec, plan.arms, plan.data)
    manifest = {k: v for k, v in (manifest | changes).items() if k not in changes or v}
    sweep_folder.create(plan.out, manifest | {"spaces": plan.spaces}, plan.data, plan.inherited)


def search(plan, is_asynchronous=False):
    """Run the real search on made-up results, and return all its configs."""
    if plan.manifest is None:
        create(plan)
    coordinator = Coordinator(plan.spec, plan.arms, RecordStore(plan.out), window=3)
    with ThreadPoolExecutor(1) as executor:
        if is_asynchronous:
            coordinator.strategy = AsynchronousSearch(executor, 1)
        while not coordinator.finished:
            if run := coordinator.next_run():
                values = [0.1 + len(coordinator.trials) / 100, 0.5]
                run.state, run.valid = DONE, dict(zip(SPEC["objectives"], values, strict=True))
                coordinator.record(run)
            coordinator.strategy.await_proposals(1)
    return [trial.config for trial in coordinator.trials.values()]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "uns", "patience": 0},
        {"method": "uns", "eval_every": 4},
        {"method": "dns"},
        {"method": "dns", "sampler": "best_of_n"},
        {"method": "fairneg", "beta": 0},
        {"method": "fairneg", "beta": 1},
        {"method": "stratified", "alpha": 0},
        {"method": "dpr", "adversary_weight": 0},
        {"method": "dpr", "kl_weight": 0, "adversary_layers": 0},
        {"method": "fairgan", "alpha": 0},
        *({"method": name} for name in ("ials", "ease", "sparse_ease", "pop")),
    ],
    ids=str,
)
def test_a_setting_that_is_declared_unused_does_not_change_the_model(tiny, settings):
    settings = {"epochs": 4, "dim": 4, "ks": [5], "engine": "torch"} | settings
    config = resolve(settings)
    others = {"backbone": "lightgcn", "optimizer": "sparse_adam", "rerank_for": "exposure"}
    others |= {"feedback": "gbce" if settings["method"] == "stratified" else "recall"}
    others |= {"log_gradients": True, "max_batches": 2, "max_disparity": 0, "patience": 3}
    others |= {"gamma": 0.9, "threads": 1, "loss": "softmax"}
    changes = {key: others.get(key) for key in unused_settings(config)}
    changes = {
        k: 2 * getattr(config, k) + (k == "adversary_layers") if v is None else v
        for k, v in changes.items()
    }
    ours, theirs = train(tiny, settings), train(tiny, settings | changes)
    assert len(ours.history) == len(theirs.history)
    torch.testing.assert_close(ours.embeddings.parameters(), theirs.embeddings.parameters())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"space": {"layers": [1, 2, 3]}}, "space.layers: .*`backbone: mf` has no layers"),
        ({"space": {"rerank_for": ["recall", "exposure"]}}, "space.rerank_for: .*`rerank`"),
        ({"base": {"epochs": 5}, "space": {"patience": [0, 5, 9]}}, "`epochs: 5`"),
        ({"space": {"threads": [1, 2]}}, "resources.cpus"),
        ({"methods": {"ease": {"lr": {"low": 0.1, "high": 1}}}}, "methods.ease.lr: .*one step"),
        ({"methods": {"fairneg": {"beta": 1, "tau": [0.1, 1]}}}, "fairneg.tau: .*`beta: 1`"),
        ({"methods": {f"{__name__}:Warm": {"heat": [1, 2]}}}, "`warm` is false"),
    ],
)
def test_a_search_without_effect_is_refused_before_any_work(plan, tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        plan(**keys)
    assert not (tmp_path / "out").exists()


def test_a_shared_or_default_search_passes_over_a_method_that_it_cannot_affect(plan):
    methods = {"dns": {}, "deep": {"method": "uns", "backbone": "lightgcn"}}
    dns, deep = plan(base={"sampler": "best_of_n"}, space={"layers": [1, 2]}, methods=methods).arms
    assert (list(dns.space), dns.budget, list(deep.space)) == (["candidates"], 4, ["layers"])


def test_a_subclass_may_search_what_its_parent_ignores(plan):
    methods = {f"{__name__}:LowRankEase": {"dim": [4, 8]}}
    methods["uns"] = {"backbone": f"{__name__}:DeepMf", "layers": [1, 2]}
    assert [arm.budget for arm in plan(methods=methods).arms] == [2, 2]


@pytest.mark.parametrize("is_asynchronous", [False, True])
@pytest.mark.parametrize("sampler", ["auto", "grid", "tpe"])
def test_layers_is_searched_only_for_lightgcn(plan, sampler, is_asynchronous):
    planned = plan(space=BOTH, methods=["uns"], search={"sampler": sampler, "prune": False})
    points = [tuple(config.point.values()) for config in search(planned, is_asynchronous)]
    assert sorted(points) == [("lightgcn", 1), ("lightgcn", 2), ("lightgcn", 3), ("mf",)]


def test_values_that_mean_the_same_run_once_and_keep_their_meaning(plan):
    planned = plan(base={"epochs": 30}, space={"patience": [0, 5, 40, 50]}, methods=["uns"])
    stops_early = [0 < config.settings["patience"] < 30 for config in search(planned)]
    assert sorted(stops_early) == [False, True]


def test_a_wider_range_can_give_a_setting_an_effect(plan):
    methods = {"uns": {}, "deep": {"method": "uns", "backbone": "lightgcn"}}
    assert len(search(plan(space=BOTH | {"backbone": ["mf"]}, methods=methods))) == 1 + 3
    assert len(search(plan(space=BOTH, methods=methods))) == 4 + 3


def test_a_stored_sweep_with_such_a_search_resumes_and_can_be_started_from(plan, tiny, tmp_path):
    keys = {"space": {"layers": [1, 2, 3]}, "methods": ["uns"]}
    stored = plan(base={"backbone": "lightgcn"}, **keys)
    spec = stored.spec.model_copy(update={"base": {}})
    create(
        type(stored)(**vars(stored) | {"spec": spec, "arms": plan_arms(spec)}),
        dropped_settings=None,
    )
    assert len(search(plan(**keys))) == 3
    new = plan_sweep(stored.out / "spec.yaml", out=tmp_path / "new", start_from=stored.out)
    assert len(search(new)) == 1 and new.inherited
