"""Check a sweep's report.html in a real browser, at desktop and at phone width.

`check_report(folder)` runs every check. The expected values come from the sweep's records.
"""

import shlex
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from analysis import pick_config, read_front
from analysis.runs import load_runs
from fairneg.metrics import metric_name

DEVICES = {
    "desktop": {"viewport": {"width": 1280, "height": 720}},
    "phone": {"viewport": {"width": 390, "height": 750}, "is_mobile": True, "has_touch": True},
}
_CELLS = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.trim()))"
_RANGES = """plot => [plot._fullLayout.xaxis.range, plot._fullLayout.yaxis.range,
    plot._fullLayout.width, plot._fullLayout.height, visualViewport.scale]"""
# Whatever reaches beyond the window or its plot, or hides a part of its own content.
_CUT_OFF = """width => [...document.querySelectorAll(
        "p, pre, h1, h2, h3, dd, th, td, button, input, .table, .plot, .plot text")]
    .filter(element => {
        const box = element.getBoundingClientRect();
        if (!box.width) return false;
        const plot = element.closest(".plot")?.getBoundingClientRect();
        const [left, right] = plot ? [plot.left, Math.min(plot.right, width)] : [0, width];
        const hides = plot ? 0 : element.scrollWidth - element.clientWidth;
        return box.left < left - 1 || box.right > right + 1 || hides > 1;
    }).map(element => `${element.tagName}: ${element.textContent.slice(0, 60)}`)"""


@contextmanager
def open_report(folder, device="desktop"):
    """Yield the page, offline. On leaving, require that it logged and fetched nothing."""
    problems, requests, address = [], [], (Path(folder).resolve() / "report.html").as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(offline=True, **DEVICES[device]).new_page()
        page.set_default_timeout(180_000)  # A busy machine draws slowly.
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        page.locator(".pareto .plot .point").first.wait_for(state="attached")
        yield page
        browser.close()
    assert (problems, requests) == ([], [address])


def shown_rows(page, table):
    """Return the texts of the rows that a table shows, by column name."""
    names = page.locator(f".{table} th").all_text_contents()
    rows = page.locator(f".{table} tbody tr:visible").evaluate_all(_CELLS)
    return [dict(zip(names, row, strict=True)) for row in rows]


def show_all_rows(page):
    page.locator(".table .more").evaluate_all("buttons => buttons.forEach(each => each.click())")


def _mean(text):
    return float(text.split()[0])


def check_first_screen(page, folder):
    """The pick, its cost and gain and the next command are in view, and each term is explained."""
    runs = load_runs(folder)
    pick, header = pick_config(runs), page.locator("header")
    box, text = header.bounding_box(), header.inner_text()
    assert box["y"] + box["height"] <= page.viewport_size["height"], box
    assert f"The selected config is {pick['id']}:" in text
    command = shlex.split(header.locator(".command").inner_text())
    assert command[:2] + command[3:5] == ["fairneg", "export", "--config", pick["id"]]
    for key in read_front(folder)["objectives"]:
        card = header.locator(".card", has_text=f"{metric_name(key)} is ").inner_text()
        assert f"{pick['test'][key]:.4f}" in card
        for reference in pick["references"].values():
            if change := reference["change"]["test"][key]:
                assert f"{abs(change):.1%} {'higher' if change > 0 else 'lower'} than" in card
    if "@" in pick["id"]:
        assert "re-ranked" in text and f"“@{pick['id'].rpartition('@')[2]}”" in text
    whole = page.locator("article").inner_text()
    first_uses = {"knee": "best compromise among them is its ", "UNS": "negative sampling ("}
    for term, explanation in first_uses.items():
        assert term not in whole or whole.partition(term)[0].endswith(explanation), term


def check_configs(page, folder):
    """Each confirmed config has its recall per group, and a command that names the sweep."""
    front, folder = read_front(folder), Path(folder).resolve()
    k = front["objectives"][0].rpartition("_")[2]
    show_all_rows(page)
    rows = {row["config"].split()[0]: row for row in shown_rows(page, "configs")}
    confirmed = {each["id"]: each for each in front["configs"] if each["test"]}
    assert confirmed and rows.keys() == confirmed.keys()
    for config, row in rows.items():
        for group in front["data"]["groups"]:
            expected = confirmed[config]["test"][f"recall_at_{k}/{group}"]
            assert _mean(row[f"Recall@{k}, {group}"]) == pytest.approx(expected, abs=5.1e-5)
        _, _, path, *flags = shlex.split(row["to save it as a model"])
        assert flags[:2] == ["--config", config]
        assert folder.match(path) and not Path(path).is_absolute()
        assert ("missed its bound" in row["config"]) == confirmed[config]["missed_bound"]
    assert str(folder) not in page.content()


def check_sorting_and_filtering(page):
    """With the keyboard alone, a column sorts by value both ways, and a filter keeps its rows."""
    show_all_rows(page)
    before, header = shown_rows(page, "configs"), page.locator(".configs th.number").first
    name = header.text_content()
    values = sorted(_mean(row[name]) for row in before)
    assert values[0] < values[-1]
    header.locator("button").focus()
    for key, order, expected in ("Enter", "ascending", values), (" ", "descending", values[::-1]):
        page.keyboard.press(key)
        assert [_mean(row[name]) for row in shown_rows(page, "configs")] == expected
        assert header.get_attribute("aria-sort") == order
    word, field = before[-1]["config"].split()[0], page.locator(".configs input")
    field.focus()
    page.keyboard.type(word.upper())
    kept = {row["config"] for row in before if word in " ".join(row.values())}
    assert {row["config"] for row in shown_rows(page, "configs")} == kept and len(kept) < len(
        before
    )
    field.fill("")
    assert len(shown_rows(page, "configs")) == len(before)
    assert page.locator("table").count() == page.locator(".table input").count()


def check_nothing_is_cut_off(page):
    """No text lies beyond the window or needs scrolling sideways, with every row shown."""
    show_all_rows(page)
    width = page.viewport_size["width"]
    assert page.evaluate(_CUT_OFF, width) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def check_settings(page, folder):
    """Each searched setting is described, and each method has importances or a reason why not."""
    show_all_rows(page)
    configs, rows = read_front(folder)["configs"], shown_rows(page, "settings")
    described = {
        (method, row["setting"])
        for row in rows
        for method in row["methods"].split(", ")
        if len(row["what it does"]) > 10 and "description" not in row["what it does"]
    }
    assert described >= {(each["method"], key) for each in configs for key in each["searched"]}
    drawn = page.locator(".importance h3").all_inner_texts()
    notes = page.locator(".importance").inner_text()
    for method in {each["method"] for each in configs}:
        assert (method in drawn) != (f"{method} has no importances: " in notes), method


def check_touch(page):
    """Taps and swipes on a plot and on its axes leave its scale alone, and a swipe scrolls."""
    plot, touch = page.locator(".pareto .plot").first, page.context.new_cdp_session(page)
    before = plot.evaluate(_RANGES)

    def centre(part):
        plot.evaluate("plot => plot.scrollIntoView({block: 'center'})")
        box = plot.locator(part).last.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    page.touchscreen.tap(*centre(".point"))
    plot.locator(".hovertext").wait_for()
    for part in (".nsewdrag", ".xtick", ".ytick"):
        x, y = centre(part)
        for _ in range(2):
            page.touchscreen.tap(x, y)
        assert plot.evaluate(_RANGES) == before, part
        top = page.evaluate("scrollY")
        steps = [("touchStart", 0), *(("touchMove", 20 * n) for n in range(1, 6))]
        for kind, step in steps:
            points = [{"x": x + step / 10, "y": y - step}]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        touch.send("Input.dispatchTouchEvent", {"type": "touchCancel", "touchPoints": []})
        page.wait_for_function("top => scrollY > top", arg=top)
        assert plot.evaluate(_RANGES) == before, part


def check_report(folder):
    """Run every check on a finished sweep with at least two confirmed configs."""
    for device in DEVICES:
        with open_report(folder, device) as page:
            check_first_screen(page, folder)
            if device == "phone":
                check_touch(page)
            check_configs(page, folder)
            check_settings(page, folder)
            check_sorting_and_filtering(page)
            check_nothing_is_cut_off(page)
