import json

import pytest
import typer
from typer.testing import CliRunner

import fairneg
from sweeps.cli.train import train

SHORT = ["--data", "demo", "--set", "epochs=2", "--set", "dim=8"]


def run(*arguments):
    app = typer.Typer()
    app.command()(train)
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_json_equals_the_python_call():
    done = run(*SHORT, "--set", "l2=1e-4", "--set", "ks=5,10", "--seed", "3", "--json")
    printed = json.loads(done.stdout)
    expected = fairneg.train("demo", epochs=2, dim=8, l2=0.0001, ks=[5, 10], seed=3).to_dict()
    for key in ("config", "best_epoch", "valid", "test"):
        assert printed[key] == expected[key]
    assert [row["epoch"] for row in printed["history"]] == [1, 2]
    progress = [line for line in done.stderr.splitlines() if line.startswith("epoch")]
    assert [line.split()[1] for line in progress] == ["1/2", "2/2"]


def test_the_table_shows_both_splits():
    title, *rows = run(*SHORT, "--set", "method=uns", "--set", "eval_every=2").stdout.splitlines()
    result = fairneg.train("demo", method="uns", epochs=2, dim=8, eval_every=2)
    assert title.startswith("uns (mf) on demo (synthetic)")
    key = "recall_disp_at_20"
    expected = [key, f"{result.valid[key]:.4f}", f"{result.test[key]:.4f}"]
    expected += "{:.4f} to {:.4f} lower".format(*result.test_interval[key]).split()
    assert expected in [row.split() for row in rows]


def test_a_reranked_run_prints_its_weights_and_an_epoch_without_a_loss(tiny):
    done = run("--data", str(tiny), "--set", "method=pop", "--set", "rerank=0.1", "--set", "ks=5")
    result = fairneg.train(tiny, method="pop", rerank=0.1, ks=[5]).to_dict()["reranking"]
    kind = "offsets" if any(result["offsets"].values()) else "multipliers"
    heading, _, rest = done.stdout.partition(f"Score {kind} by group:\n")
    printed = {group: float(value) for value, group in map(str.split, rest.splitlines())}
    assert printed == pytest.approx(result[kind], abs=1e-4) and len({*printed.values()}) == 2
    assert "recall disparity of at most 0.1" in heading
    (line,) = (line for line in done.stderr.splitlines() if line.startswith("epoch"))
    assert line.split()[1:3] == ["1/1", "ndcg_at_5"]


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("dmi=3", "--set dmi: unknown key. Did you mean 'dim'"),
        ("beta=2", "--set beta: should be less than or equal to 1"),
        ("method=fairnge", "Did you mean 'fairneg'"),
        ("seed=3", "--seed 3"),
        ("dim", "KEY=VALUE"),
    ],
)
def test_bad_settings_are_refused_before_the_data_is_read(flag, words):
    with pytest.raises(fairneg.InputError, match=words):
        run("--data", "missing.csv", "--set", flag)


def test_the_answer_fits_a_screen_and_all_has_the_rest(tmp_path):
    arguments = [*SHORT, "--set", "rerank=0.05", "--out"]
    short = run(*arguments, str(tmp_path / "a")).stdout.replace(str(tmp_path), "").splitlines()
    assert len(short) <= 23 and max(len(line.rstrip()) for line in short) <= 80
    whole = run(*arguments, str(tmp_path / "b"), "--all").stdout.split()
    assert set(fairneg.train("demo", epochs=1, dim=8).valid) <= set(whole)
