"""`fairneg ui`, in a real browser."""

import json
import shutil
import signal
import subprocess
import urllib.request
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from analysis import load_runs, pick_config, write_report
from analysis.tracking.shared_view import view_tags
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.metrics import HIGHER_IS_BETTER
from tests.support.ports import reserve_port
from tests.support.sweeps import (
    COMMAND,
    TINY_SPEC,
    build_sweep,
)


@pytest.fixture(scope="module")
def built(tmp_path_factory, tiny):
    return build_sweep(tmp_path_factory.mktemp("built") / "a 100% sweep?", tiny, trials=2)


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


@contextmanager
def page_of_ui(folder, *options):
    command = [*COMMAND, "ui", str(folder), "--no-browser", "--port", str(reserve_port()), *options]
    with (
        psutil.Popen(command, stdout=subprocess.PIPE, text=True) as ui,
        sync_playwright() as driver,
    ):
        try:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1280, "height": 800})
            page.set_default_timeout(120_000)
            page.goto(ui.stdout.readline())
            yield page
        finally:
            ui.send_signal(signal.SIGTERM)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_ui_opens_on_the_objectives_the_pick_and_a_scatter_chart(built):
    write_report(built, figures=False)
    pick = pick_config(load_runs(built))
    with page_of_ui(built) as page:
        row = page.locator(".ag-row", has=page.get_by_text(pick["id"], exact=True)).first
        index = row.get_attribute("row-index")
        for key in TINY_SPEC["objectives"]:
            cell = page.locator(f'[row-index="{index}"] [col-id="metrics.`valid_{key}`"]')
            assert float(cell.inner_text()) == pytest.approx(pick["valid"][key])
            expect(cell).to_be_in_viewport()
        assert f"The pick is {pick['id']}," in page.inner_text("body")
        page.goto(page.url + "&compareRunsMode=CHART")
        page.locator(".scatterlayer .point").first.wait_for()
        assert page.locator(".g-xtitle").first.text_content() == "valid_recall_disp_at_5"


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_dashboard_lists_each_methods_study(built):
    with page_of_ui(built, "--study") as page:
        assert page.url.startswith("http://127.0.0.1:")
        page.get_by_text(f"{SWEEP_FORMAT.read(built)['name']}/uns").first.wait_for()
        assert "/fairneg" in page.inner_text("body")


def test_the_view_of_the_widest_sweep_fits_in_a_tag():
    objectives = [f"{name}_at_1000" for name in sorted(HIGHER_IS_BETTER, key=len, reverse=True)]
    spaces = {"m": {f"a_long_setting_name_{number}": None for number in range(99)}}
    manifest = {"spec": {"objectives": objectives}, "spaces": spaces, "created": "2026-01-01"}
    assert max(map(len, view_tags(manifest).values())) <= 5000
