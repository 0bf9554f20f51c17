"""MLflow's server as `fairneg ui` starts it: unchanged, but for the defaults of its first page.

The UI keeps its mode in the browser, and by default turns to the one for language models as soon
as a run is opened. On a narrow screen, its assistant and its sidebar leave no room for the runs,
and the description with the sweep's links is cut off.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

APP_NAME = "fairneg"
_DEFAULTS = """
<script>
for (const [key, value] of [
  ["mlflow.workflowType_v1", '"machine_learning"'],
  ["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true"],
]) localStorage.setItem(key, localStorage.getItem(key) ?? value);
</script>
<style>
@media (max-width: 700px) {
  aside:has(+ main) { display: none !important }
  div:has(> p > a[href*="viewStateShareKey"]) { display: block !important }
}
</style>
"""


def create_app() -> Any:
    """Return MLflow's application, with the defaults added to its page."""
    import flask
    from mlflow.server import app as pages
    from mlflow.server.fastapi_app import app

    index = Path(pages.static_folder or "", "index.html")

    @pages.before_request
    def first_page() -> str | None:
        if flask.request.path != "/" or not index.is_file():
            return None
        return index.read_text("utf-8").replace("</head>", f"{_DEFAULTS}</head>")

    return app


@contextmanager
def plugin_folder() -> Iterator[str]:
    """Yield a folder for PYTHONPATH that offers this application to `mlflow server --app-name`.

    An entry point of fairneg's own would be missing in a checkout that was installed earlier.
    """
    with tempfile.TemporaryDirectory() as folder:
        (metadata := Path(folder, "fairneg_ui-0.dist-info")).mkdir()
        (metadata / "METADATA").write_text("Name: fairneg-ui\nVersion: 0\n")
        entry = f"[mlflow.app]\n{APP_NAME} = {__name__}:{create_app.__name__}\n"
        (metadata / "entry_points.txt").write_text(entry)
        yield folder
