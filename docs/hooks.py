"""MkDocs hooks that let the same Markdown work on GitHub and in the built site.

The Markdown files at the root become pages. So does each source file that a page links to.
"""

import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
ROOT_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./([^)#]+)")


def _page_for(path: str) -> str:
    """Return the name in the site of a file outside docs/."""
    return ROOT_PAGES.get(path, f"source/{path}.md")


def _notebook_as_markdown(text: str) -> str:
    """Return a notebook's cells, without their outputs."""
    cells = ((cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"])
    return "\n\n".join(f"```python\n{s}\n```" if kind == "code" else s for kind, s in cells)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages from outside docs/, and point the links at them."""
    linked: set[str] = set()
    for file in files.documentation_pages():
        if "/" not in file.src_uri:
            text = file.content_string
            linked.update(LINK_OUT_OF_DOCS.findall(text))
            file.content_string = LINK_OUT_OF_DOCS.sub(lambda m: f"]({_page_for(m[1])}", text)
    for path in sorted(linked | set(ROOT_PAGES)):
        text = (ROOT / path).read_text(encoding="utf-8")
        if path in ROOT_PAGES:
            text = re.sub(r'(\]\(|src=")docs/', r"\1", text)
            for name, page in ROOT_PAGES.items():
                text = text.replace(f"]({name}", f"]({page}")
        elif path.endswith(".ipynb"):
            text = _notebook_as_markdown(text)
        else:
            text = f"# {path}\n\n````{Path(path).suffix[1:]}\n{text}````\n"
        files.append(File.generated(config, _page_for(path), content=text))
    return files
