import hashlib
import io
import subprocess
import sys
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from fairneg.data import describe, load_data
from fairneg.data.sources import builtin
from fairneg.data.sources.download import Remote
from fairneg.errors import FairNegError, InputError

GENRES = ["Sci-Fi|War", "Horror"] * 4 + ["Horror|Sci-Fi", "Drama"]
MOVIES = "".join(f'{n}::"Été": Part {n}::{genres}\n' for n, genres in enumerate(GENRES))
RATINGS = "".join(f"{user}::{movie}::4::978300760\n" for user in range(6) for movie in range(10))
GROUPS = {name: {"items": 4, "interactions": 24} for name in ("Horror", "Sci-Fi")}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server in place of the publishers', with a small archive like ml-1m.zip."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("ml-1m/movies.dat", MOVIES.encode("latin-1"))
        file.writestr("ml-1m/ratings.dat", RATINGS)
    (tmp_path / "ml-1m.zip").write_bytes(archive.getvalue())
    checksum = "md5:" + hashlib.md5(archive.getvalue()).hexdigest()
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as http:
        url = f"http://127.0.0.1:{http.server_port}"
        monkeypatch.setattr(builtin, "ML1M", Remote(f"{url}/ml-1m.zip", checksum))
        monkeypatch.setattr(builtin, "AMAZON", url + "/ratings_{}.csv")
        monkeypatch.setenv("FAIRNEG_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("FAIRNEG_DATA", str(tmp_path / "own"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def test_a_download_is_cached(server, tmp_path):
    assert describe("ml1m-2")["groups"] == GROUPS
    (tmp_path / "ml-1m.zip").unlink()
    assert describe("ml1m-2")["groups"] == GROUPS


def test_a_download_with_another_checksum_is_not_kept(server, write, tmp_path):
    write("a login page", "ml-1m.zip")
    with pytest.raises(FairNegError, match="checksum"):
        load_data("ml1m-2")
    assert not list((tmp_path / "cache").iterdir())


def test_a_damaged_local_archive_is_refused(server, write):
    write("half of it", "own/ml-1m.zip")
    with pytest.raises(InputError, match="checksum"):
        load_data("ml1m-2")


def test_without_a_connection_the_error_says_what_to_put_where(server, tmp_path):
    server.RequestHandlerClass = lambda *request: None
    with pytest.raises(InputError) as error:
        load_data("ml1m-2")
    local_path = tmp_path / "own" / "ml-1m.zip"
    assert builtin.ML1M.url in str(error.value) and str(local_path) in str(error.value)
    local_path.parent.mkdir()
    (tmp_path / "ml-1m.zip").rename(local_path)
    assert describe("ml1m-2")["groups"] == GROUPS


def test_amazon_joins_the_categories_before_the_filter(server, write):
    with pytest.raises(InputError, match="Grocery_and_Gourmet_Food.csv .HTTP 404"):
        load_data("amazon-2")
    categories = ("Grocery_and_Gourmet_Food", "Toys_and_Games")
    for name in categories:
        items = [f"{name[0]}{n}" for n in range(4)] + ["in both"]
        lines = [f"U{user},{item},5.0,1\n" for user in range(8) for item in items]
        write("".join(lines) + f"rare,{items[0]},1.0,1\n", f"ratings_{name}.csv")
    expected = {name: {"items": 4, "interactions": 32} for name in categories}
    assert describe("amazon-2")["groups"] == expected


def test_both_movielens_editions_give_the_same_data(write):
    write(MOVIES.encode("latin-1"), "dat/movies.dat")
    write("movieId,title,genres\n" + MOVIES.replace('"', "").replace("::", ","), "csv/movies.csv")
    dat = write(RATINGS, "dat/ratings.dat")
    csv = write("userId,movieId,rating,timestamp\n" + RATINGS.replace("::", ","), "csv/ratings.csv")
    first, second = (describe(path.parent, groups="Sci-Fi,Horror") for path in (dat, csv))
    assert first["groups"] == GROUPS
    assert first["fingerprint"] == second["fingerprint"]


def test_the_demo_and_its_split_never_change():
    assert load_data("demo").fingerprint == "2b4a73ddb728b869"


def test_only_the_split_seed_applies_to_a_builtin(triples):
    first, second = load_data("demo"), load_data("demo", split_seed=1)
    assert triples(first) == triples(second)
    assert triples(first, "test") != triples(second, "test")
    with pytest.raises(InputError, match="--min-count cannot apply"):
        load_data("demo", min_count=2)


def test_an_unknown_source_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'ml1m-2'"):
        load_data("ml1m2")
    with pytest.raises(InputError, match="neither a prepared folder"):
        load_data(tmp_path)


def test_loading_data_does_not_import_torch():
    code = "import sys, fairneg.data as d; d.load_data('demo'); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("name", "users", "groups"),
    [
        ("ml1m-2", 4680, {"Sci-Fi": (211, 136_816), "Horror": (261, 57_794)}),
        (
            "ml1m-4",
            5120,
            {
                "Sci-Fi": (140, 80_200),
                "Adventure": (129, 58_679),
                "Children's": (162, 48_974),
                "Horror": (254, 54_566),
            },
        ),
    ],
)
def test_movielens_has_the_papers_counts(name, users, groups, real_data, server, monkeypatch):
    monkeypatch.setenv("FAIRNEG_DATA", str(real_data))
    summary = describe(name)
    assert summary["users"] == users
    assert {name: tuple(group.values()) for name, group in summary["groups"].items()} == groups


def test_the_published_amazon_subset_loses_no_rows(real_data, server, monkeypatch, triples):
    monkeypatch.setenv("FAIRNEG_DATA", str(real_data))
    lines = (real_data / "amazon-2.csv").read_text().splitlines()[1:]
    assert triples(load_data("amazon-2")) == {tuple(line.split(",")) for line in lines}


def test_a_lightgcn_set_keeps_its_test_split_and_yields_to_a_folder(server, tmp_path, monkeypatch):
    (served := tmp_path / "gowalla").mkdir()
    for split, steps in (("train", range(8)), ("test", (8, 9))):
        lines = (" ".join(map(str, [u, *((u + n) % 20 for n in steps)])) for u in range(40))
        (served / f"{split}.txt").write_text("\n".join(lines))
    monkeypatch.setattr(builtin, "LIGHTGCN", f"http://127.0.0.1:{server.server_port}/{{}}/{{}}.txt")
    data = load_data("gowalla")
    assert (len(data.train), len(data.valid), len(data.test)) == (240, 80, 80)
    assert data.group_names == ("head", "tail") and list(data.group_starts) == [0, 4, 20]
    assert (tmp_path / "cache" / "gowalla" / "test.txt").is_file()
    monkeypatch.chdir(tmp_path)
    assert list(load_data("gowalla", head_share=0.5).group_starts) == [0, 10, 20]
