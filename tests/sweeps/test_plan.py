"""The choices that a plan makes from the data, and resuming a sweep whose preset has changed."""

from dataclasses import replace

import pytest

from fairneg import InputError, load_data
from fairneg.data import generate
from search_spaces import load_spec
from search_spaces.loading import earlier_editions
from search_spaces.sizing import other_default_specs
from sweeps import plan_sweep
from sweeps.state import folder as sweep_folder


def start(plan):
    manifest = sweep_folder.new_manifest(plan.out, plan.spec, plan.arms, plan.data) | {
        "spaces": plan.spaces
    }
    sweep_folder.create(plan.out, manifest, plan.data)


def test_the_default_sweep_reranks_five_methods_and_searches_lr(tmp_path):
    plan = plan_sweep(out=tmp_path / "out")
    arms = {arm.label: arm for arm in plan.arms}
    assert list(arms) == ["uns", "fairneg", "stratified", "ease", "ials"]
    assert len({arm.budget for arm in plan.arms}) == 1
    assert [label for label, arm in arms.items() if "lr" in arm.space] == list(arms)[:3]
    assert set(arms["ease"].space) == {"l2", "user_power", "item_power"}
    assert all(arm.rerank_bounds == plan.spec.rerank_bounds for arm in plan.arms)
    assert plan.to_dict()["rerank_bounds"] == [0, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5]


def test_the_default_sweep_follows_the_size_of_the_data(tmp_path):
    small, large = (
        plan_sweep(data=generate(*size), out=tmp_path / "out").spec
        for size in ((200, 60, 3000), (21_000, 2000, 200_000))
    )
    assert small.base["batch_size"] < large.base["batch_size"]
    assert small.base["eval_every"] < large.base["eval_every"]
    assert "eval_users" not in small.base and large.base["eval_users"] < 21_000
    assert small.methods["ease"]["l2"]["high"] < large.methods["ease"]["l2"]["low"]
    assert small.rerank_bounds[1] > large.rerank_bounds[1]


def test_an_override_wins_over_a_sized_choice(tmp_path):
    overrides = ["base.batch_size=100", "rerank_bounds=0.2", "methods.ease.l2=3"]
    plan = plan_sweep(out=tmp_path / "out", overrides=overrides)
    assert plan.arms[0].fixed["batch_size"] == 100 and plan.arms[3].fixed["l2"] == 3
    assert plan.spec.rerank_bounds == (0.2,)


@pytest.mark.parametrize(
    ("preset", "source"), [("quick", None), ("quick", "quick"), ("all", "all")]
)
def test_a_sweep_of_an_earlier_edition_of_a_preset_resumes(preset, source, tiny, tmp_path):
    out, edition = tmp_path / "out", earlier_editions(preset)[0]
    start(earlier := plan_sweep(edition, data=tiny, out=out, overrides=["base.epochs=2"]))
    plan = plan_sweep(source, data=tiny, out=out, overrides=["base.epochs=2", "trials=50"])
    assert plan.manifest and plan.spaces == earlier.spaces and not plan.spec.rerank_bounds
    with pytest.raises(InputError, match="holds a different sweep"):
        plan_sweep(source, data=tiny, out=out, overrides=["base.epochs=3"])


@pytest.mark.parametrize("preset", ["quick", "all"])
def test_a_sweep_of_the_second_edition_resumes(preset, tiny, tmp_path):
    tiny = load_data(tiny)
    edition = other_default_specs(tiny)[-1] if preset == "quick" else earlier_editions(preset)[1]
    start(earlier := plan_sweep(edition, data=tiny, out=tmp_path / "out"))
    assert earlier.spaces.keys() < plan_sweep(preset, data=tiny, out=tmp_path / "new").spaces.keys()
    assert plan_sweep(preset, data=tiny, out=tmp_path / "out").spaces == earlier.spaces


def test_a_large_catalogue_gets_sparse_ease_and_softmax(tmp_path):
    plan = plan_sweep(data=generate(25_000, 20_000, 200_000), out=tmp_path / "out")
    arms = {arm.label: arm for arm in plan.arms}
    assert list(arms) == ["uns", "fairneg", "sparse_ease", "ials"]
    assert len({arm.budget for arm in plan.arms}) == 1
    assert [label for label, arm in arms.items() if "loss" in arm.fixed] == ["uns", "fairneg"]
    assert plan.spec.base["eval_users"] == 15_000 and not plan.spec.refit_for_test


def test_a_small_machine_gets_sparse_ease_and_its_sweep_resumes_on_any(tiny, tmp_path, monkeypatch):
    with monkeypatch.context() as small:
        small.setattr("fairneg.methods.ease.total_memory", lambda: 1000)
        start(plan := plan_sweep(data=tiny, out=tmp_path / "out"))
    assert "sparse_ease" in plan.spaces and "ease" not in plan.spaces
    assert plan_sweep(data=tiny, out=tmp_path / "out").spaces == plan.spaces


def test_only_data_with_their_own_test_split_are_refitted_for_it(tmp_path):
    ours = generate(200, 60, 3000)
    own = replace(ours, valid=ours.test, test=ours.valid)
    for data, expected in ((ours, False), (own, True)):
        plan = plan_sweep(data=data, out=tmp_path / "out")
        assert {arm.fixed.get("refit_for_test", False) for arm in plan.arms} == {expected}
        assert plan.to_dict()["refit_for_test"] == expected


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["methods.ease.refit_for_test=true"], "must stay comparable"),
        (["space.refit_for_test=[true, false]"], "cannot be searched"),
        (["refit_for_test=true", "base.refit_for_test=false"], "contradicts"),
    ],
)
def test_a_sweep_has_one_protocol(overrides, words, tiny, tmp_path):
    with pytest.raises(InputError, match=words):
        plan_sweep(data=tiny, out=tmp_path / "out", overrides=overrides)


def test_a_sweep_does_not_resume_without_a_method_that_it_includes(tiny, tmp_path, monkeypatch):
    start(plan_sweep(data=tiny, out=tmp_path / "out"))
    assert plan_sweep(data=tiny, out=tmp_path / "out").manifest
    monkeypatch.setattr("fairneg.methods.ease.total_memory", lambda: 1000)
    with pytest.raises(InputError, match="includes ease, which cannot run on this machine"):
        plan_sweep(data=tiny, out=tmp_path / "out")


@pytest.mark.parametrize(
    ("written", "bounds"),
    [("[0.1, 0, 0.1]", (0, 0.1)), ("0.05,0.01", (0.01, 0.05)), ("0", (0,)), ("[]", ()), ("", ())],
)
def test_the_forms_of_rerank_bounds(written, bounds):
    assert load_spec(None, [f"rerank_bounds={written}"]).rerank_bounds == bounds


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("rerank_bounds=[-1]", "list of bounds of 0 or more"),
        ("rerank_bounds=true", "should be auto"),
        ("rerank_bounds=[nan]", "should be auto"),
        ("rerank_bounds={low: 0, high: 1}", "should be auto"),
        ("base.rerank=0.05", "already re-ranks every model"),
        ("space.rerank_for=[recall, exposure]", "cannot be searched with `rerank_bounds`"),
    ],
)
def test_wrong_reranking_is_refused_with_its_flag(override, words):
    with pytest.raises(InputError, match=f"^`overrides=.*{words}"):
        load_spec(None, [override])


def test_the_bounds_apply_to_the_disparity_that_is_optimised(tmp_path):
    overrides = ["objectives=[ndcg_at_20, exposure_disp_at_20]"]
    arms = plan_sweep(out=tmp_path / "out", overrides=overrides).arms
    assert {arm.fixed["rerank_for"] for arm in arms} == {"exposure"}
