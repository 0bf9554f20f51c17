"""Check in a real browser what `fairneg ui` shows of a finished sweep."""

import shutil
import signal
import subprocess
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from analysis import load_runs, pick_config, read_front
from analysis.summaries import distinct
from analysis.tracking.records import RecordStore
from tests.support.ports import reserve_port
from tests.support.sweeps import COMMAND

DESKTOP, PHONE = (1280, 800), (390, 844)
_TIMEOUT = 90_000
_HAS_ROWS = """count => {
    const headers = [...document.querySelectorAll(".ag-header-row")].map(row => +row.ariaRowIndex);
    return document.querySelector("[aria-rowcount]").ariaRowCount - Math.max(...headers) === count;
}"""
_TRACES = "plot => plot.data.map(t => ({x: t.x, y: t.y, runs: t.customdata, ...t.marker}))"


@contextmanager
def served_ui(folder, *options):
    """Run `fairneg ui`, and yield the address that it prints."""
    command = [*COMMAND, "ui", str(folder), "--no-browser", "--port", str(reserve_port()), *options]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            address = ui.stdout.readline().strip()
            assert address, "fairneg ui ended without an address"
            yield address
        finally:
            ui.send_signal(signal.SIGTERM)


@contextmanager
def browser_page(address, size=DESKTOP):
    """Yield a page at `address`, in a browser that has never seen it."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        context = browser.new_context(viewport={"width": size[0], "height": size[1]})
        context.set_default_timeout(_TIMEOUT)
        page = context.new_page()
        page.goto(address)
        yield page


@contextmanager
def _followed(page, name):
    """Click a link of a description, which must not be cut off, and yield the tab that it opens."""
    link = page.get_by_role("link", name=name, exact=True).and_(page.locator("p > a"))
    link.evaluate("a => a.closest('p').scrollIntoView()")
    # On a phone, MLflow clips 2 of the 15 pixels of a second line.
    expect(link).to_be_in_viewport(ratio=0.85)
    with page.context.expect_page() as opened:
        link.click()
    yield opened.value
    opened.value.close()


def _traces(page):
    page.locator(".scatterlayer .trace, .barlayer .trace").first.wait_for(state="attached")
    return page.locator(".js-plotly-plot").first.evaluate(_TRACES)


def check_opening_view(page, folder):
    """The table and the scatter hold exactly the fronts that the title claims, by method."""
    front = read_front(folder)
    shown = distinct([config for config in front["configs"] if config["on_method_front"]])
    if len(shown) > 100:
        shown = distinct([config for config in front["configs"] if config["on_front"]])
    page.locator(".ag-row").first.wait_for(state="attached")
    page.wait_for_function(_HAS_ROWS, arg=len(shown))
    assert page.get_by_text("Load more").count() == 0
    with _followed(page, "Front") as chart:
        (trace,) = _traces(chart)
        assert f": all {len(shown)}. " in chart.inner_text("main")
        assert chart.locator(".js-plotly-plot").first.bounding_box()["width"] > 250
    names = [name for _, name in trace["runs"]]
    points = dict(zip(names, zip(trace["y"], trace["x"], strict=True), strict=True))
    assert sorted(names) == sorted(config["id"] for config in shown)
    for config in shown:
        values = tuple(config["valid"][key] for key in front["objectives"][:2])
        assert points[config["id"]] == pytest.approx(values)
    kinds = {c["id"]: "missed" if c["missed_bound"] else c["method"] for c in shown}
    pairs = {(kinds[name], colour) for name, colour in zip(names, trace["color"], strict=True)}
    assert len(pairs) == len(set(kinds.values())) == len(set(trace["color"]))


def check_links(page, folder):
    """From an opened run, its curves are one click away, and the pick and the report two."""
    front, pick = read_front(folder), pick_config(load_runs(folder))
    row = page.locator(".ag-row a").first
    (config,) = (each for each in front["configs"] if each["id"] == row.inner_text())
    row.click()
    page.get_by_text("About this run").wait_for()
    assert page.locator("a[href$='/evaluation-runs']").count() == 0, "the UI turned to GenAI"
    history = RecordStore(folder).run(f"{config['trained_config']}.search.0").history
    key = front["objectives"][0]
    with _followed(page, "Curves") as curves:
        values = [epoch[key] for epoch in history if key in epoch]
        if len(values) == 1:  # A method that is solved in one step has its value in a table.
            curves.get_by_text(f"{values[0]:.12f}"[:7]).first.wait_for(state="attached")
        else:
            assert pytest.approx(values) in [trace["y"] for trace in _traces(curves)]
    with _followed(page, "Front, pick and report") as view:
        with _followed(view, pick["id"]) as run:
            run.get_by_role("heading", name=pick["id"]).wait_for()
        with _followed(view, "Report") as report:
            report.frame_locator("iframe").get_by_text(pick["id"]).first.wait_for()
            assert report.locator("iframe").bounding_box()["width"] > 300


def check_mlflow_view(folder, sizes=(DESKTOP, PHONE)):
    """Start `fairneg ui` on a sweep's folder, and run every check at each size of window."""
    with served_ui(folder) as address:
        for size in sizes:
            with browser_page(address, size) as page:
                check_opening_view(page, folder)
                check_links(page, folder)
