"""`fairneg ui`, in a real browser."""

import json
import shutil
import signal
import subprocess
import urllib.request

import psutil
import pytest

from analysis.tracking.sweep_format import SWEEP_FORMAT
from tests.support.mlflow_view import DESKTOP, PHONE, browser_page, check_mlflow_view, served_ui
from tests.support.ports import reserve_port
from tests.support.sweeps import COMMAND, build_sweep

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")


@pytest.fixture(scope="module")
def built(tmp_path_factory, tiny):
    folder = tmp_path_factory.mktemp("built") / "a 100% sweep?"
    return build_sweep(folder, tiny, trials=2, rerank_bounds=[0.1])


@pytest.mark.slow
def test_the_ui_serves_the_experiment_and_ends_cleanly(built):
    port = reserve_port()
    command = [*COMMAND, "ui", str(built), "--no-browser", "--port", str(port)]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            address, _, page = ui.stdout.readline().partition("/#/experiments/")
            assert address == f"http://127.0.0.1:{port}"
            query = f"/api/2.0/mlflow/experiments/get?experiment_id={page.split('/')[0]}"
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(address + query) as answer:
                name = json.load(answer)["experiment"]["name"]
            children = ui.children(recursive=True)
        finally:
            ui.send_signal(signal.SIGTERM)
        assert ui.wait(30) == 130
    assert name == SWEEP_FORMAT.read(built)["name"]
    alive = psutil.wait_procs(children, timeout=5)[1]
    assert children and not [p for p in alive if p.status() != psutil.STATUS_ZOMBIE]


@needs_chromium
@pytest.mark.parametrize("size", [DESKTOP, pytest.param(PHONE, marks=pytest.mark.slow)])
def test_a_rebuilt_database_opens_on_a_complete_view_with_its_links(built, tmp_path, size):
    moved = shutil.copytree(built, tmp_path / "a 100% copy?")
    (moved / "mlflow.db").unlink()
    check_mlflow_view(moved, [size])


@pytest.mark.slow
@needs_chromium
def test_the_dashboard_lists_each_methods_study(built):
    with served_ui(built, "--study") as address, browser_page(address) as page:
        assert page.url.startswith("http://127.0.0.1:")
        page.get_by_text(f"{SWEEP_FORMAT.read(built)['name']}/uns").first.wait_for()
        assert "/fairneg" in page.inner_text("body")
