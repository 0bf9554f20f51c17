"""`recommend --out` streams the lists that it would print, and never leaves half a file."""

import json
from dataclasses import replace

import pandas as pd
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from fairneg import InputError, load_model, save_model
from fairneg.serving import list_files, recommender
from sweeps.cli import app
from tests.support.served_models import trained

ODD_IDS = ("007", "=1+1", 'a,"b"', "é\nx", "NA")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    result, folder = trained("plain"), tmp_path_factory.mktemp("model")
    data = replace(result.data, user_ids=(*ODD_IDS, *result.data.user_ids[len(ODD_IDS) :]))
    save_model(replace(result, data=data), folder)
    return folder


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch, tmp_path):
    monkeypatch.setattr(recommender, "_BLOCK_USERS", 64)
    monkeypatch.setattr(list_files, "_ROW_GROUP", 500)
    monkeypatch.chdir(tmp_path)


def run(*words):
    return CliRunner().invoke(app, ["recommend", *map(str, words)], catch_exceptions=False)


def test_both_formats_hold_the_lists_and_the_summary_counts_them(folder, tmp_path):
    (tmp_path / "deny.txt").write_text("i0\ni1\ngone\n")
    options = folder, "-k", 3, "--deny", "deny.txt"
    expected = load_model(folder).recommend(k=3, deny=["i0", "i1", "gone"])
    done = run(*options, "--out", "new/lists.parquet", "--json")
    assert json.loads(done.stdout) == {"out": "new/lists.parquet"} | expected.attrs
    assert "600/600 users" in done.stderr
    pd.testing.assert_frame_equal(pd.read_parquet("new/lists.parquet"), expected)
    assert pq.ParquetFile("new/lists.parquet").num_row_groups == 4
    assert "1,800 rows for 600 users" in run(*options, "--out", "lists.CSV").stdout
    assert (tmp_path / "lists.CSV").read_bytes() == run(*options).stdout_bytes
    written = pd.read_csv("lists.CSV", dtype={"user": str, "score": "float32"}, na_filter=False)
    pd.testing.assert_frame_equal(written, expected)
    run(*options, "--out", "lists.CSV", "--spreadsheet")
    assert "\n'=1+1,1," in (tmp_path / "lists.CSV").read_text("utf-8")


@pytest.mark.parametrize(("name", "read"), [("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)])
def test_an_interrupt_keeps_the_earlier_file_even_one_without_rows(folder, name, read, tmp_path):
    model, steps = load_model(folder), []

    def interrupt(*step):
        steps.append(step)
        if len(steps) == 3:
            raise KeyboardInterrupt

    model.blocks([]).write(name)
    with pytest.raises(KeyboardInterrupt):
        model.blocks().write(name, progress=interrupt)
    assert steps == [(64, 600), (128, 600), (192, 600)]
    assert [file.name for file in tmp_path.iterdir()] == [name]
    assert read(name).empty and list(read(name)) == ["user", "rank", "item", "score"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "lists.json"], "does not tell its format"),
        (["--out", "a.parquet", "--spreadsheet"], "CSV only"),
        (["--out", "folder.csv"], "is not a file"),
        (["--out", "items.csv/a.csv"], "is a file"),
        (["--out", "items.csv", "--allow", "folder.csv/../items.csv"], "is also an input"),
    ],
)
def test_a_wrong_out_is_refused_before_the_model_is_read(options, words, tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "items.csv").write_text("item\ni1\n")
    with pytest.raises(InputError, match=words):
        run("no model", *options)
