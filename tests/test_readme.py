"""The README's commands, read from the file and run in order with no setting changed."""

import csv
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pytest

import fairneg
import sweeps
from analysis import read_front, read_warnings
from tests.support.clusters import wait_until
from tests.support.mlflow_view import check_mlflow_view
from tests.support.report_page import check_report

pytestmark = pytest.mark.ray
ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.S)


def installed_clone(folder):
    """A folder in which `make` finds this environment already installed."""
    (folder / "Makefile").symlink_to(ROOT / "Makefile")
    for name in ("pyproject.toml", "constraints.txt", ".venv/installed"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()
    (folder / ".venv" / "bin").symlink_to(Path(sys.executable).parent)
    return folder


def page_served_by(command, folder, options):
    """Run a command that serves until Ctrl-C, and return the page at the address it prints."""
    log = folder / "served.log"
    with log.open("w") as file:
        server = subprocess.Popen(command, stdout=file, stderr=file, process_group=0, **options)
    try:
        address = r"http://127\.0\.0\.1:\d+"
        wait_until(lambda: re.search(address, log.read_text()) or server.poll(), "the address")
        assert server.poll() is None, log.read_text()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(re.search(address, log.read_text())[0], timeout=60).read().decode()
    finally:
        if server.poll() is None:
            os.killpg(server.pid, signal.SIGINT)
        server.wait(60)


@pytest.fixture(scope="module")
def followed(real_data, tmp_path_factory):
    folder, outputs, activate = installed_clone(tmp_path_factory.mktemp("readme")), {}, ""
    ours = ("MLFLOW_TRACKING", "RAY_ADDRESS", "MAKE", "MFLAGS")
    env = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    options = {"cwd": folder, "env": env | {"FAIRNEG_DATA": str(real_data), "BROWSER": "true"}}
    for line in "".join(blocks("sh")).splitlines():
        name, command = " ".join(shlex.split(line)[:2]), ["bash", "-c", f"{activate}\n{line}"]
        if name.startswith("source "):
            activate = line
        elif name == "fairneg ui":
            outputs[name] = page_served_by(command, folder, options)
        elif name != "make test":  # That is what runs this test.
            done = subprocess.run(command, capture_output=True, text=True, **options)
            assert done.returncode == 0, f"{line}\n{done.stderr}"
            outputs[name] = done.stdout
            if name == "fairneg export":
                assert "log-model" not in done.stdout + done.stderr
    return SimpleNamespace(folder=folder, sweep=folder / "runs" / "quick-ml1m-2", outputs=outputs)


def test_the_commands_lead_to_recommendations_and_the_ui(followed):
    model = fairneg.load_model(followed.folder / "model")
    picked = model.manifest["origin"]["config"]
    assert model.manifest["origin"]["matches_sweep"]
    assert followed.outputs["fairneg pick"].startswith(f"{picked}: ")
    assert f"The pick is {picked}" in followed.outputs["fairneg sweep"]
    rows = list(csv.DictReader(followed.outputs["fairneg recommend"].splitlines()))
    assert [row["item"] for row in rows] == list(model.recommend("17")["item"])
    assert "<title>MLflow</title>" in followed.outputs["fairneg ui"]


def test_each_answer_fits_one_screen_and_the_defaults_get_no_warning_of_their_ranges(followed):
    for name in ("make demo", "fairneg sweep", "fairneg pick", "fairneg export"):
        lines = followed.outputs[name].splitlines()
        assert len(lines) <= 24, name
        # A path of this test's own folder is longer than a user's.
        assert max(len(line) for line in lines if str(followed.folder) not in line) <= 80, name
    for sweep in (followed.folder / "runs").iterdir():
        assert "edge" not in {warning["kind"] for warning in read_warnings(sweep)}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("check", [check_report, check_mlflow_view])
def test_a_browser_shows_the_answer_at_desktop_and_phone_width(followed, check):
    check(followed.sweep)


def test_the_python_example_trains_the_pick(followed, monkeypatch, real_data):
    monkeypatch.chdir(followed.folder)
    monkeypatch.setenv("FAIRNEG_DATA", str(real_data))
    (example,), names = blocks("python"), {}
    exec(example, names)
    pick, result = names["pick"], names["result"]
    assert result.config.model_dump(mode="json") == pick["settings"]
    assert result.valid["ndcg_at_20"] == pytest.approx(pick["valid"]["ndcg_at_20"])


def test_every_config_of_the_front_exports_loads_through_mlflow_and_recommends(followed, tmp_path):
    import mlflow

    front = [each for each in read_front(followed.sweep)["configs"] if each["on_front"]]
    assert any("." in each["id"] for each in front)
    for number, config in enumerate(front):
        saved = sweeps.export_model(followed.sweep, tmp_path / str(number), config["id"])
        assert saved["origin"]["matches_sweep"] and saved["log_command"] is None
        mlflow.set_tracking_uri(saved["tracking_uri"])
        try:
            served = mlflow.pyfunc.load_model(saved["model_uri"]).predict({"user": ["17"]})
        finally:
            mlflow.set_tracking_uri(None)
        expected = fairneg.load_model(saved["folder"]).recommend("17")
        assert list(served["item"]) == list(expected["item"]) and len(expected) >= 10
