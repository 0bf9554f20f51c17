"""A sweep goes on with a wider space or from another sweep, and trains nothing twice."""

import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis import read_front
from analysis.runs import read_runs
from analysis.summaries import summarise_configs
from analysis.tracking.locate import find_sweep
from analysis.tracking.records import OLD_RANK, RecordStore
from fairneg.data import load_data, save_data
from fairneg.data.preprocessing.split import resplit
from fairneg.errors import InputError
from search_spaces import Choice, Range
from search_spaces.dimensions import includes
from sweeps.plan import plan_sweep
from tests.support import sweeps
from tests.support.sweeps import TINY_SPEC, build_sweep, open_sweep, tiny_data

NARROW = {
    "space": {"l2": {"low": 0.01, "high": 0.1, "log": True}},
    "methods": {"uns": {}, "fairneg": {"beta": [0.2, 0.5]}},
    "confirm_seeds": 1,
}
WIDE = NARROW | {
    "space": {"l2": {"low": 1e-4, "high": 0.1, "log": True}},
    "methods": {"uns": {}, "fairneg": {"beta": [0.2, 0.5, 0.9]}},
    "trials": 6,
}


@pytest.fixture
def trained(monkeypatch):
    """The (settings, seed) of every run that is trained."""
    runs, trainer = [], sweeps.Trainer

    def recording(data, settings, seed):
        runs.append((repr(settings), seed))
        return trainer(data, settings, seed)

    monkeypatch.setattr(sweeps, "Trainer", recording)
    return runs


@pytest.fixture(scope="module")
def first(tmp_path_factory, tiny):
    return build_sweep(tmp_path_factory.mktemp("first") / "s", tiny, **NARROW)


def results(folder):
    return {repr(each["params"]): each["valid"] for each in read_front(folder)["configs"]}


def test_a_widened_sweep_keeps_its_results_and_searches_the_new_values(tmp_path, tiny, trained):
    before = results(build_sweep(tmp_path / "s", tiny, **NARROW))
    after = results(build_sweep(tmp_path / "s", tiny, **WIDE))
    assert before.items() < after.items() and len(set(trained)) == len(trained)
    configs = RecordStore(tmp_path / "s").configs()
    assert len(configs) == 12 and any(config.params["l2"] < 0.01 for config in configs)
    storage = f"sqlite:///{tmp_path / 's' / 'optuna.db'}"
    assert [study.n_trials for study in optuna.get_all_study_summaries(storage)] == [6, 6]
    with pytest.raises(InputError, match=r"space.l2.low: was 0.0001, now 0.01[\s\S]*`start_from="):
        plan_sweep(TINY_SPEC | NARROW | {"trials": 6}, data=tiny, out=tmp_path / "s")


def test_a_new_sweep_takes_the_runs_of_another_also_under_a_new_label(
    tmp_path, tiny, first, trained
):
    methods = {"plain": {"method": "uns"}, "fairneg": {"beta": [0.2, 0.5, 0.9]}, "pop": {}}
    changes = WIDE | {"methods": methods, "start_from": first}
    files = {file: file.read_bytes() for file in first.glob("runs/*")}
    out = build_sweep(tmp_path / "s", tiny, **changes)
    assert results(first).items() < results(out).items()
    settings = {config.id: repr(config.settings) for config in RecordStore(first).configs()}
    assert not {(settings[r.config], r.seed) for r in RecordStore(first).runs()} & set(trained)
    count = len(trained)
    build_sweep(out, tiny, **changes)
    assert len(trained) == count and files == {f: f.read_bytes() for f in first.glob("runs/*")}


def test_with_more_epochs_only_the_runs_that_met_the_limit_are_trained_again(
    tmp_path, tiny, trained
):
    def spec(epochs):
        methods = {"stops": {"method": "uns", "lr": 1e-9, "patience": 1}, "uns": {"patience": 0}}
        return {"base": {"ks": [5], "epochs": epochs}, "space": {}, "methods": methods, "seeds": 1}

    build_sweep(tmp_path / "a", tiny, **spec(4))
    trained.clear()
    continued = build_sweep(tmp_path / "b", tiny, start_from=tmp_path / "a", **spec(8))
    assert len(trained) == 3 and all("'patience': 0" in settings for settings, _ in trained)
    assert results(continued) == results(build_sweep(tmp_path / "c", tiny, **spec(8)))


def test_on_other_data_the_old_front_comes_first_and_is_scored_afresh(
    tmp_path, tiny, first, trained
):
    save_data(resplit(load_data(tiny), 1), tmp_path / "later")
    spec = NARROW | {"trials": 4}
    new = build_sweep(tmp_path / "new", tmp_path / "later", start_from=first, **spec)
    before, after = (summarise_configs(read_runs(find_sweep(each))) for each in (first, new))
    arms = {arm.label: arm for arm in plan_sweep(TINY_SPEC | spec, out=tmp_path / "x").arms}
    for method in {each["method"] for each in before}:
        front = [s for s in before if s["method"] == method and s["on_method_front"]]
        configs = [c for c in RecordStore(new).configs() if c.label == method]
        leading = next(s for s in after if s["id"] == configs[0].id)
        (old,) = (s for s in front if s["settings"] == leading["settings"])
        assert leading["valid"] != old["valid"]
        assert configs[-1].point == arms[method].start or configs[0].point == arms[method].start
        if not any(s["on_front"] for s in front):
            assert configs[0].sampler_notes[OLD_RANK] == 1
    assert len(trained) == len(list(RecordStore(new).runs()))


def test_the_method_that_made_the_old_front_uses_its_trials_first(tmp_path, tiny):
    spec = {"trials": 4, "seeds": 1, "confirm_seeds": 0, "space": {}}
    spec["methods"] = {"dns": {"lr": {"low": 1e-6, "high": 1e-5}}, "ials": {"l2": [1, 2, 4, 8]}}
    spec["objectives"] = ["ndcg_at_5"]
    old = build_sweep(tmp_path / "old", tiny, **spec)
    save_data(resplit(load_data(tiny), 1), tmp_path / "later")
    with open_sweep(tmp_path / "new", tmp_path / "later", old, **spec) as (_, coordinator, _):
        order = [coordinator.next_run().config for _ in range(8)]
    assert order[2:] == [f"{name}-00{n}" for name in ("ials", "dns") for n in (1, 2, 3)]


def test_a_sweep_that_cannot_be_started_from_is_refused(tmp_path, tiny, first):
    def start(data=tiny, out=tmp_path / "s", source=first, **changes):
        plan_sweep(TINY_SPEC | NARROW | changes, data=data, out=out, start_from=source)

    for arguments, words in [
        ({"data": tiny_data(tmp_path / "b", other_test=True), "methods": {"dns": {}}}, "methods"),
        ({"base": TINY_SPEC["base"] | {"dim": 9}}, "none of its configs"),
        ({"out": first}, "own folder"),
        ({"source": tmp_path / "nowhere"}, "does not exist"),
    ]:
        with pytest.raises(InputError, match=words):
            start(**arguments)
    assert not (tmp_path / "s").exists()


finite = st.one_of(
    st.builds(lambda a, b, step: Range(a, a + b, step, is_int=True), *[st.integers(1, 6)] * 3),
    st.builds(lambda a, b: Range(a / 10, (a + b) / 10, 0.1), *[st.integers(1, 20)] * 2),
    st.lists(st.integers(1, 6), min_size=1, unique=True).map(lambda v: Choice(tuple(v))),
)


@given(st.lists(finite, min_size=2, max_size=8))
def test_one_dimension_includes_another_exactly_if_it_has_all_its_values(dimensions):
    for outer in dimensions:
        for inner in dimensions:
            assert includes(outer, inner) == (set(inner.grid()) <= set(outer.grid()))
