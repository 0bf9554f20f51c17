"""What the report tells a newcomer, on a sweep for exposure with a user's own classes."""

import html
import re
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from analysis import load_runs, pick_config, read_front, write_report
from analysis.importance import why_no_importances
from analysis.report import answers, meanings
from analysis.tracking.records import RecordStore
from fairneg import plugins
from fairneg.metrics.builtin import BUILTIN_METRICS
from sweeps.state.plugin_sources import keep_sources
from tests.support import report_page
from tests.support.frames import KEYS, frame
from tests.support.sweeps import build_sweep, tiny_data

NDCG, EXPOSURE = OBJECTIVES = ["ndcg_at_5", "exposure_disp_at_5"]
SOURCE = (Path(__file__).parents[2] / "examples" / "own_method" / "mine.py").read_text()
MISSED = "(missed its bound)"
needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """A sweep whose records say that every point with the bound 0.01 missed it."""
    folder = tmp_path_factory.mktemp("page")
    plugins.load_source("page_plugin", SOURCE)
    methods = {
        "uns": {"backbone": "page_plugin:Cosine", "scale": [2, 5]},
        "own": {"method": "page_plugin:Tempered", "power": [0, 1], "dim": [8]},
        "ease": {"l2": 1.0},
    }
    base = {"epochs": 2, "ks": [5], "batch_size": 128, "rerank_for": "exposure"}
    out = build_sweep(
        folder / "runs" / "it's mine",
        tiny_data(folder / "tiny", groups=["a", "b", "c"]),
        objectives=OBJECTIVES,
        methods=methods,
        base=base,
        space={},
        trials=2,
        seeds=1,
        rerank_bounds=[0.01],
    )
    keep_sources(out, {"page_plugin": SOURCE})
    store = RecordStore(out)
    for run in [run for run in store.runs() if "@" in run.config]:
        run.missed_bound = True
        store.add_run(run)
    write_report(out, figures=False)
    return out


def table(sweep, name):
    return pd.read_csv(sweep / "report" / f"{name}.csv", encoding="utf-8-sig")


@pytest.mark.slow
@needs_chromium
def test_the_page_answers_at_desktop_and_phone_width(sweep):
    report_page.check_report(sweep)


@needs_chromium
def test_the_page_follows_the_objectives_and_marks_each_missed_bound(sweep):
    configs = {each["id"]: each for each in read_front(sweep)["configs"]}
    missed = {config for config, each in configs.items() if "@" in config and not each["same_as"]}
    with report_page.open_report(sweep) as page:
        opening = page.locator("header").inner_text()
        assert "equal exposure to the items of the item groups a, b and c" in opening
        assert "recall" not in opening.lower()
        for row in report_page.shown_rows(page, "configs"):
            expected = configs[row["config"].split()[0]]["test"]["exposure_at_5/b"]
            assert row["Exposure@5, b"].startswith(f"{expected:.4f}")
        sections = page.locator("section").evaluate_all("all => all.map(each => each.className)")
        assert sections.index("exposure_by_group") < sections.index("recall_by_group")

        traces = page.locator(".pareto .plot").first.evaluate("plot => plot.data")
        (crosses,) = (trace for trace in traces if trace["meta"] == "cross")
        assert missed and {text.partition("<br>")[0] for text in crosses["hovertext"]} == missed
        for text in page.locator(".plot").evaluate_all(
            "plots => plots.flatMap(plot => plot.data.flatMap(trace => trace.hovertext ?? []))"
        ):
            assert ("@" in text.partition("<br>")[0]) == (MISSED in text)
        assert f"{len(missed)} re-ranked configs could not" in page.locator("article").inner_text()


def test_each_file_marks_a_missed_bound(sweep):
    for name in ("comparison", "front", "groups", "exposure", "tests", "reranking"):
        text = (sweep / "report" / f"{name}.md").read_text().replace("\\", "")
        marks = re.findall(rf"-\d+@0.01( {re.escape(MISSED)})?", text)
        assert marks and all(marks), name
        assert (sweep / "report" / f"{name}.tex").read_text().count(MISSED) >= len(marks) - 1
        rows = table(sweep, name)
        assert rows["missed_bound"].tolist() == rows["config"].str.contains("@").tolist()


def test_a_pick_that_missed_its_bound_says_so_at_once():
    runs = frame({"uns-0": (0.4, 0.5), "uns-0@0": (0.39, 0.2)}, ks=[5]).assign(missed_bound=None)
    assert answers.caveats(pick_config(runs.assign(missed_bound=False))) == []
    pick = pick_config(runs.assign(missed_bound=runs["config"] == "uns-0@0"))
    assert "uns-0@0 misses its bound" in answers.caveats(pick)[0]


def test_a_change_has_one_sign_in_the_text_and_in_every_format(sweep):
    folder, pick = sweep / "report", pick_config(load_runs(sweep))
    means = {each["id"]: each["test"] for each in read_front(sweep)["configs"]}
    rows, page = table(sweep, "comparison"), (sweep / "report.html").read_text()
    page = page.partition('<section class="comparison"')[2].partition("</section>")[0]
    references = {each["id"]: role for role, each in pick["references"].items()}
    expected = []
    for row in rows.to_dict("records"):
        for key in OBJECTIVES:
            for reference, role in references.items():
                change = means[row["config"]][key] / means[reference][key] - 1
                assert row[f"{key}_change_vs_{role}"] == pytest.approx(change)
                expected += [f"{change:+.1%}"] * (row["config"] != reference)
    assert {text[0] for text in expected} == {"+", "-"}
    latex = (folder / "comparison.tex").read_text().replace("$", "")
    for text in (page, latex, (folder / "comparison.md").read_text()):
        assert sorted(re.findall(r"[+-]\d+\.\d%", text.replace("\\", ""))) == sorted(expected)
    for text in (page, *((folder / name).read_text() for name in ("comparison.md", "tables.tex"))):
        assert "Minus means a lower value" in text
    (row,) = rows[rows["config"] == pick["id"]].to_dict("records")
    sentence = answers.price_of_fairness(pick, OBJECTIVES)[-1]
    for key in OBJECTIVES:
        change = row[f"{key}_change_vs_uns"]
        assert (
            f"{meanings.named(key)} is {abs(change):.1%} {'lo' if change < 0 else 'hi'}" in sentence
        )


@pytest.mark.parametrize(
    ("label", "settings", "name"),
    [
        ("uns", {"backbone": "mf"}, "plain BPR"),
        ("uns", {"backbone": "lightgcn"}, "uniform sampling with backbone lightgcn"),
        ("uns", {"backbone": "mf", "loss": "softmax"}, "uniform sampling with loss softmax"),
        ("x", {"backbone": "a:B"}, "uniform sampling with backbone a:B, labelled x"),
    ],
)
def test_the_reference_is_named_by_what_it_is(label, settings, name):
    runs = frame({"uns-0": (0.3, 0.3), "ease-0": (0.4, 0.1)}, **settings)
    runs["method"] = runs["method"].replace("uns", label)
    itself, against = answers.price_of_fairness(pick_config(runs), KEYS)
    assert itself == "It is itself the most accurate trained model."
    assert against.startswith(f"Against {name} (uns-0), ")


def test_no_file_hides_the_references_own_backbone(sweep):
    for name in ("report.html", "report/comparison.md", "report/reranking.md"):
        text = (sweep / name).read_text().replace("\\", "")
        assert "uniform sampling with backbone page_plugin:Cosine" in text
        assert "plain BPR" not in text and "tuned UNS" not in text


def test_settings_are_described_even_if_their_class_cannot_be_imported(
    sweep, tmp_path, monkeypatch
):
    def described(folder):
        return dict(table(folder, "settings")[["setting", "what it does"]].to_numpy())

    imported = described(sweep)
    assert imported["scale"] == "The highest possible score."
    assert imported["power"].startswith("0 gives all groups the same share")
    monkeypatch.delitem(plugins._sources, "page_plugin")
    monkeypatch.delitem(sys.modules, "fairneg_plugin_page_plugin")
    copy = shutil.copytree(sweep, tmp_path / "copy")
    (copy / "page_plugin.py").write_text(f"raise SystemExit('It was run.')\n{SOURCE}")
    write_report(copy, tmp_path, figures=False)
    assert described(tmp_path) == imported
    (copy / "page_plugin.py").unlink()
    write_report(copy, tmp_path, figures=False)
    assert "page_plugin:Tempered cannot be imported" in described(tmp_path)["power"]


def test_commands_name_each_configs_own_sweep_and_id(sweep, tmp_path):
    data = sweep.parents[1] / "tiny"
    spec = {"objectives": OBJECTIVES, "methods": ["ease"], "trials": 1, "space": {}}
    other = build_sweep(tmp_path / "-other", data, **spec)
    write_report([sweep, other], tmp_path, figures=False)
    expected = {
        ("fairneg", "export", path, "--config", each["id"], "--out", "model")
        for path, folder in {"runs/it's mine": sweep, "./-other": other}.items()
        for each in read_front(folder)["configs"]
        if each["test"]
    }
    assert {tuple(shlex.split(text)) for text in table(tmp_path, "configs")["export"]} == expected
    assert "holds “runs” or “-other”" in html.unescape((tmp_path / "report.html").read_text())


@pytest.mark.parametrize(
    ("params", "states", "reason"),
    [
        ([], {"failed": 2}, "none of its configs finished"),
        ([{}], {"done": 1}, "none of its settings was searched"),
        ([{"a": n} for n in range(9)], {"done": 9}, "only a was searched"),
        ([{"a": 1, "b": 2}] * 6, {"done": 6, "pruned": 2}, "it has 6 (and 2 pruned)"),
        ([{"a": n, "b": 2} for n in range(8)], {"done": 8}, "fewer than two settings vary"),
    ],
)
def test_the_reason_for_missing_importances_is_the_real_one(params, states, reason):
    finished = [{"params": each, "searched": list(each)} for each in params]
    assert reason in why_no_importances(finished, states)


def test_every_metric_has_its_own_definition():
    definitions = {meanings.definition(f"{name}_at_7") for name in BUILTIN_METRICS}
    assert len(definitions) == len(BUILTIN_METRICS) and all("7" in text for text in definitions)
