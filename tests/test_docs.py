import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

from fairneg.metrics.builtin import BUILTIN_METRICS
from tests.walkthrough import follow

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
PACKAGES = ("fairneg", "search_spaces", "analysis", "sweeps")


@pytest.mark.slow
@pytest.mark.ray
def test_the_commands_lead_from_a_csv_file_to_a_model(tmp_path):
    follow(Path(sys.executable).parent, tmp_path)


@pytest.mark.ray
@pytest.mark.slow
def test_the_python_tutorial_leads_to_a_model_of_the_pick(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs" / "python.md").read_text(), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert names["fairneg"].load_model("model").manifest["origin"]["config"] == names["pick"]["id"]


def test_the_manual_has_at_most_16000_words():
    written = [page for page in MANUAL if page.name != "reproduction-tables.md"]
    assert 0 < sum(len(page.read_text().split()) for page in written) <= 16_000


def test_the_page_of_settings_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs" / "settings_page.py"))
    assert script["PAGE"].read_text() == script["page"](), "Run: python docs/settings_page.py"


def test_every_built_in_metric_is_defined():
    text = (ROOT / "docs" / "training.md").read_text()
    assert [name for name in BUILTIN_METRICS if f"`{name}`" not in text] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_page_is_listed_and_its_links_lead_somewhere(page):
    assert page == PAGES[0] or f"({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists() and (not anchor or anchor in anchors(file)), (target, anchor)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_paths_that_a_page_names_exist(page):
    folders = "|".join([*PACKAGES, "benchmarks", "deploy", "docs", "examples", "tests"])
    text = page.read_text()
    paths = re.findall(rf"(?<![\w/.:-])(?:{folders})/[\w/.-]*(?<!\.)", text)
    modules = re.findall(r"-m (benchmarks(?:\.\w+)+)", text)
    paths += [f"{module.replace('.', '/')}.py" for module in modules]
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_architecture_page_names_every_sub_package():
    text = (ROOT / "docs" / "architecture.md").read_text()
    folders = [file.parent for name in PACKAGES for file in (ROOT / name).glob("*/__init__.py")]
    paths = [f"{folder.relative_to(ROOT).as_posix()}/" for folder in folders]
    assert paths and [path for path in paths if path not in text] == []


@pytest.mark.parametrize("package", [*PACKAGES, "fairneg.data"])
def test_the_api_reference_lists_every_public_name(package):
    module = importlib.import_module(package)
    page = ROOT / "docs" / "api" / f"{package.split('.')[-1]}.md"
    listed = set(re.findall(rf"^::: {package}\.(\w+)$", page.read_text(), re.M))
    public = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert listed == public - {"__version__"}
