import pytest

pytest.register_assert_rewrite("tests.release.arithmetic", "tests.release.commands")

import fairneg  # noqa: E402
from tests.release.commands import SERVER_VARIABLES  # noqa: E402
from tests.release.stored import V1, read_json, unpack  # noqa: E402


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    """Also without the shell's servers, and with the generated files in place of MovieLens."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FAIRNEG_DATA", str(tmp_path / "raw"))
    for name in SERVER_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def finished(tmp_path):
    return unpack("finished", tmp_path)


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return fairneg.load_data(unpack("data", tmp_path_factory.mktemp("release")))


@pytest.fixture(scope="session")
def answers():
    """What the release's commands printed for the fixtures."""
    return read_json(V1 / "answers.json")
