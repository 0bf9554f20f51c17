"""The report of a real sweep whose groups have awkward names."""

import csv
import html
import shutil
import subprocess
import unicodedata
from pathlib import Path

import pandas as pd
import pytest
import yaml
from playwright.sync_api import sync_playwright

from analysis import load_curves, load_runs, pick_config, read_front, write_report
from analysis.tracking.locate import find_sweep
from analysis.tracking.records import RecordStore
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg import load_data
from fairneg.errors import InputError
from fairneg.system.spreadsheets import as_text
from search_spaces import load_spec
from tests.support.report_page import shown_rows
from tests.support.sweeps import DIVERGING, build_sweep, fairneg, open_sweep, tiny_data

GROUPS = ["Children's", "<b>&x</b>", "50%_off", "=1+1", "日本"]
LABEL = "</script><i>$x$ \\input{a}|é"
METHODS = {
    "uns": {},
    "fairneg": {"beta": {"low": 0.1, "high": 0.9}, "l2": {"low": 0.001, "high": 0.1}},
    LABEL: {"method": "uns", "dim": 4, "log_gradients": True},
    "wild": DIVERGING,
}


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    data = tiny_data(folder / "tiny", groups=GROUPS)
    build_sweep(folder / "out", data, methods=METHODS, space={}, trials=8, search={"prune": False})
    write_report(folder / "out")
    return folder / "out"


def rows_of(file):
    with file.open(encoding="utf-8-sig", newline="") as text:
        return list(csv.DictReader(text))


def text_of(pdf):
    text = subprocess.run(["pdftotext", pdf, "-"], capture_output=True, text=True).stdout
    return unicodedata.normalize("NFKC", text)  # This splits ligatures.


@needs("chromium")
def test_a_browser_draws_every_config_offline_and_shows_names_as_text(sweep):
    problems, requests, address = [], [], (sweep / "report.html").as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(offline=True).new_page()
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        plot = page.locator(".pareto .plot").first
        plot.locator(".point").first.wait_for(state="attached")
        traces = plot.evaluate(
            "plot => plot.data.filter(t => ['points', 'faint'].includes(t.meta))"
        )
        plotted = {
            text.partition("<br>")[0]: (x, y)
            for trace in traces
            for text, x, y in zip(trace["hovertext"], trace["x"], trace["y"], strict=True)
        }
        expected = {
            c["id"]: pytest.approx((c["valid"]["recall_disp_at_5"], c["valid"]["ndcg_at_5"]), 1e-5)
            for c in read_front(sweep)["configs"]
        }
        assert plotted == expected and len(expected) == 10
        assert plot.locator(".point").count() == 11  # And the ring around the pick.

        plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 2, pointNumber: 0}])")
        assert "beta=" in plot.locator(".hovertext").text_content()
        page.locator(".pareto .legend button", has_text="fairneg").click()
        assert plot.locator(".point").count() == 3

        assert page.locator(".recall_by_group button").all_inner_texts() == sorted(GROUPS)
        assert page.locator(".groups td:first-child").all_inner_texts() == sorted(GROUPS)
        assert "</script><i" in page.locator(".ablation .yaxislayer-above").first.text_content()
        assert "diverged" in page.locator(".failures").inner_text()
        for name in ("p_by_epoch", "metrics_by_epoch", "gradients"):
            assert page.locator(f".{name} .js-line").count() >= 3, name
        assert page.locator(".hypervolume .js-line").count() == 1
        for name in ("importance", "sensitivity_beta"):
            assert page.locator(f".{name} .point").count() >= 4, name
        page.set_viewport_size({"width": 375, "height": 700})
        page.wait_for_function("() => document.documentElement.scrollWidth <= 375")
    assert (problems, requests) == ([], [address])


def test_names_come_back_from_mlflow_with_their_own_values(sweep):
    runs, run = load_runs(sweep), RecordStore(sweep).run("fairneg-000.search.0")
    own = runs[(runs["config"] == "fairneg-000") & (runs["seed"] == 0)]
    curves = load_curves(sweep, own, [f"p/{group}" for group in GROUPS])
    for group in GROUPS:
        assert own[f"valid_recall_at_5/{group}"].item() == run.valid[f"recall_at_5/{group}"]
        curve = curves.loc[curves["key"] == f"p/{group}", "value"].tolist()
        assert curve == [row[f"p/{group}"] for row in run.history]


def test_csv_holds_no_formula_and_the_values_of_front(sweep):
    groups = {row["group"] for row in rows_of(sweep / "report" / "groups.csv")}
    assert groups == {*GROUPS, "'=1+1"} - {"=1+1"}
    assert len({as_text(name) for name in ("=a", "'=a", "''=a", " =a", "a")}) == 5
    configs = {summary["id"]: summary["test"] for summary in read_front(sweep)["configs"]}
    rows = rows_of(sweep / "report" / "comparison.csv")
    base = configs[next(r["config"] for r in rows if float(r["ndcg_at_5_improvement"]) == 0)]
    for row in rows:
        test = configs[row["config"]]
        assert float(row["ndcg_at_5"]) == pytest.approx(test["ndcg_at_5"])
        expected = 1 - test["recall_disp_at_5"] / base["recall_disp_at_5"]
        assert float(row["recall_disp_at_5_improvement"]) == pytest.approx(expected)
    best, second = sorted({f"{float(row['ndcg_at_5']):.4f}" for row in rows})[:-3:-1]
    latex = (sweep / "report" / "comparison.tex").read_text()
    assert rf"\textbf{{{best}}}" in latex and rf"\underline{{{second}}}" in latex
    assert "highest utility" in latex and "most useful" in {row["role"] for row in rows}
    assert r"\<b\>\&x\</b\>" in (sweep / "report" / "groups.md").read_text()


@needs("pdflatex")
@needs("pdftotext")
def test_latex_compiles_and_prints_the_names(sweep, tmp_path):
    shutil.copytree(sweep / "report", tmp_path, dirs_exist_ok=True)
    bare = r"\documentclass{article}\begin{document}\input{groups}\end{document}"
    (tmp_path / "bare.tex").write_text(bare)
    for name in ("tables", "bare"):
        command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, (tmp_path / f"{name}.log").read_text(errors="replace")[-2000:]
        text = text_of(tmp_path / f"{name}.pdf")
        # LaTeX draws an underscore as a rule.
        for shown in ("Children's", "<b>&x</b>", "50% off", "=1+1", "[U+65E5][U+672C]"):
            assert shown in text


@needs("pdftotext")
def test_figures_come_as_pdf_and_png(sweep):
    for name in ("pareto", "recall_by_group", "ablation", "gradients", "sensitivity_beta"):
        assert (sweep / "report" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    text = text_of(sweep / "report" / "recall_by_group.pdf")
    # With a fallback font in use, the ligature of "off" is drawn, but cannot be read back.
    assert all(group.removesuffix("ff") in text for group in GROUPS[:4])
    assert "$x$" in text_of(sweep / "report" / "pareto.pdf")


def test_a_limit_that_nothing_meets_shows_the_nearest_and_fails(sweep):
    done = fairneg("pick", sweep, "--max-disparity", "0")
    fairest = min(read_front(sweep)["configs"], key=lambda c: c["valid"]["recall_disp_at_5"])
    assert done.returncode == 1 and done.stdout.startswith(f"{fairest['id']}: the nearest")
    assert "No config qualifies" in done.stderr


def test_a_sweep_is_found_by_name_and_other_data_gets_its_own_section(sweep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = find_sweep(sweep)
    by_name = load_runs(source.manifest["name"], source.uri)
    assert by_name.equals(load_runs([sweep, sweep]))
    with pytest.raises(InputError, match=f"Did you mean '{source.manifest['name']}'"):
        load_runs(source.manifest["name"][:-1], source.uri)

    minimal = {"trials": 1, "seeds": 1, "confirm_seeds": 1, "objectives": ["ndcg_at_5"]}
    other = build_sweep(tmp_path / "other", tiny_data(tmp_path / "plain"), **minimal)
    written = write_report([sweep, other], figures=False)
    assert "over the users, for one seed" in written["answers"][1]
    assert "95% intervals over the seeds and the users" in written["answers"][0]
    assert {row["group"] for row in rows_of(Path("fairneg-report/report/2-groups.csv"))} == {
        "g0",
        "g1",
    }


def test_a_running_sweep_is_reported_as_such(tmp_path):
    spec = {"objectives": ["gini_at_5", "ndcg_at_5", "rsp_at_5"]}
    with open_sweep(tmp_path / "out", tiny_data(tmp_path / "tiny"), **spec) as (_, coordinator, _):
        coordinator.next_run()
    assert "no results yet" in write_report(tmp_path / "out")["answers"][0]
    build_sweep(tmp_path / "out", tmp_path / "tiny", **spec)
    runs = load_runs(tmp_path / "out")
    with find_sweep(tmp_path / "out").client() as client:
        for run in runs.loc[runs["stage"] == "confirm", "run_id"]:
            client.set_tag(run, "state", "running")
    for record in (tmp_path / "out" / "runs").glob("*.confirm.*"):
        record.unlink()
    assert (
        "not confirmed on the test split"
        in write_report(tmp_path / "out", figures=False)["answers"][0]
    )
    assert "has not finished" in (tmp_path / "out" / "report.html").read_text()


def test_only_its_own_files_are_replaced(sweep, tmp_path):
    shutil.copytree(sweep / "report", tmp_path / "report")
    (tmp_path / "report" / "notes.txt").write_text("mine")
    write_report(sweep, tmp_path, figures=False)
    assert not list(tmp_path.glob("report/*.png")) and (tmp_path / "report" / "notes.txt").exists()
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not a fairneg report"):
        write_report(sweep, tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_brief_report_writes_one_table_and_updates_the_files_of_an_earlier_one(sweep, tmp_path):
    written = write_report(sweep, tmp_path, brief=True)
    names = {file.name for file in tmp_path.rglob("*.*")}
    assert names == {"report.html", "report.json", "comparison.csv"} and len(written["files"]) == 1
    shutil.copytree(sweep / "report", tmp_path / "report", dirs_exist_ok=True)
    kept = {"report.json", "comparison.csv", "front.tex", "ablation.png"}
    for file in (tmp_path / "report").iterdir():
        if file.name not in kept:
            file.unlink()
        elif file.name != "report.json":
            file.write_text("stale")
    write_report(sweep, tmp_path, brief=True)
    assert {file.name for file in (tmp_path / "report").iterdir()} == kept
    for name in kept - {"report.json"}:
        assert (tmp_path / "report" / name).read_bytes() == (sweep / "report" / name).read_bytes()


def test_the_spec_in_the_page_is_the_sweeps_without_unset_data_options(sweep):
    instructions = (sweep / "report.html").read_text().partition("<h2>How to repeat it</h2>")[2]
    shown = yaml.safe_load(html.unescape(instructions.split("<pre>")[2].partition("</pre>")[0]))
    assert shown["prepare"] == {}
    assert load_spec(shown) == load_spec(SWEEP_FORMAT.read(sweep)["spec"])


@needs("chromium")
def test_a_reranked_sweep_has_a_curve_per_variant_and_the_answer_on_reranking(tmp_path):
    changes = {"trials": 1, "seeds": 1, "space": {}, "rerank_bounds": [0, 0.2, 5, 6]}
    data = tiny_data(tmp_path / "tiny", groups=GROUPS)
    sweep = build_sweep(tmp_path / "out", data, methods=["uns", "fairneg", "ease"], **changes)
    written, configs = write_report(sweep, figures=False), read_front(sweep)["configs"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((sweep / "report.html").as_uri())
        plot = page.locator(".pareto .plot").first
        plot.locator(".point").first.wait_for(state="attached")
        traces = plot.evaluate("plot => plot.data")
        assert page.locator(".verdict").inner_text() == written["reranking_answers"][0]
        assert "re-ranked" in page.locator(".reranking").inner_text()
        assert "Configs: 3 done; 8 runs." in page.locator(".scope").inner_text()
    curves = {trace["name"]: trace for trace in traces if trace["meta"] == "curve"}
    noise = pick_config(load_runs(sweep))["noise_level"]["recall_disp_at_5"]
    assert curves.pop("")["x"] == pytest.approx([noise] * 2, 1e-5)
    own, reranked = curves["ease (baseline)"], curves["ease + rerank"]
    assert len(curves) == 6 and own["line"]["color"] == reranked["line"]["color"]
    assert own["line"]["dash"] != reranked["line"]["dash"]
    assert own["marker"]["symbol"] != reranked["marker"]["symbol"]
    texts = [text for t in traces if t["meta"] in ("points", "faint") for text in t["hovertext"]]
    once = [summary["id"] for summary in configs if not summary["same_as"]]
    assert sorted(text.partition("<br>")[0] for text in texts) == once and len(once) < len(configs)
    assert all(("rerank=" in text) == ("@" in text.partition("<br>")[0]) for text in texts)
    assert "Against the most accurate trained model (ease-000)" in written["answers"][0]


@needs("chromium")
def test_three_objectives_with_user_groups_are_searched_limited_and_drawn(tmp_path):
    keys = ["ndcg_at_5", "intersection_disp_at_5", "user_gap_at_5"]
    spec = {"objectives": keys, "constraints": {"exposure_disp_at_5": 5}, "trials": 4, "seeds": 1}
    with pytest.raises(InputError, match="needs user groups.*`users=FILE`"):
        build_sweep(tmp_path / "out", tiny := tiny_data(tmp_path / "tiny"), **spec)
    users = pd.DataFrame({"user": [f"{n:02d}" for n in range(78)], "group": ["<i>", "a/b"] * 39})
    out = build_sweep(tmp_path / "out", load_data(tiny, users=users), **spec)
    configs, runs = read_front(out)["configs"], load_runs(out)
    for key in (*keys[1:], "exposure_disp_at_5"):
        bound = sorted(each["valid"][key] for each in configs)[1]
        within = [each["valid"][keys[0]] for each in configs if each["valid"][key] <= bound]
        assert pick_config(runs, limits={key: bound})["valid"][keys[0]] == max(within)
    write_report(out, figures=False)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((out / "report.html").as_uri())
        lines = page.locator(".parallel_coordinates .js-line")
        lines.first.wait_for(state="attached")
        assert lines.count() == sum(each["on_front"] for each in configs) > 1
        assert page.locator(".pareto .plot").count() == 4
        assert page.locator(".user_groups td:first-child").all_inner_texts() == ["<i>", "a/b"]
        assert "2 users" in page.locator(".user_groups p.note").inner_text()
        assert [page.locator(f".{name} tr").count() for name in ("cells", "exposure")] == [5, 3]
        assert "serves the user groups <i> and a/b equally" in page.locator("header").inner_text()
        assert {"NDCG@5, a/b", "Recall@5, <i> x g0"} <= shown_rows(page, "configs")[0].keys()
