"""MkDocs hooks that make a site of pages which are written to be read in the repository."""

import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]

# The files outside docs/ that the site holds, from their place in the repository to that on it.
OUTSIDE = {"README.md": "index.md", "CITATION.cff": "CITATION.cff"} | {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")
}

# Code is matched first, so that what looks like a link inside it is passed over.
LINK = re.compile(r"^```.*?^```|`[^`\n]+`|\]\((?!\w+:)(?P<target>[^)#\s]+)", re.M | re.S)
MATH_FENCE = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
TABLE_ROW = re.compile(r"^\|.*", re.M)
CODE = re.compile(r"`[^`]+`")
PUBLIC_NAME = re.compile(r"`ij\.([\w.]+)`")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README and the notebooks."""
    for source, place in OUTSIDE.items():
        content = (ROOT / source).read_text("utf-8")
        if source.endswith(".ipynb"):
            content = notebook_page(json.loads(content), Path(source).name)
            files.append(File.generated(config, source, abs_src_path=str(ROOT / source)))
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Turn GitHub's links and maths into the site's, and fill in the reference."""
    place = page.file.src_uri
    markdown = MATH_FENCE.sub(r"$$\n\1$$", relink(markdown, place))
    # In a table, GitHub needs a bar escaped even inside code. The site would show the backslash.
    markdown = TABLE_ROW.sub(lambda row: CODE.sub(unescape_bars, row[0]), markdown)
    if place == "api.md":
        return "".join(map(with_reference, re.split(r"(?=^## )", markdown, flags=re.M)))
    if place.startswith("notebooks/"):
        return f"{markdown}\n\n[Download this notebook]({Path(place).stem}.ipynb)\n"
    return markdown


def unescape_bars(code: re.Match[str]) -> str:
    return code[0].replace(r"\|", "|")


def relink(markdown: str, place: str) -> str:
    """Point relative links at where their files lie on the site."""
    source = next((key for key, value in OUTSIDE.items() if value == place), f"docs/{place}")

    def moved(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["target"]))
        if path not in OUTSIDE and not path.startswith("docs/"):
            raise PluginError(f"{source} links to {path}, which the site lacks. Add it to OUTSIDE.")
        target = OUTSIDE.get(path, path.removeprefix("docs/"))
        return f"]({posixpath.relpath(target, posixpath.dirname(place) or '.')}"

    return LINK.sub(moved, markdown)


def with_reference(section: str) -> str:
    """A section of the reference, followed by the docstring of each name in its list."""
    names = []

    def link(match: re.Match[str]) -> str:
        names.append(match[1])
        return f"[{match[0]}][isindy_jax.{match[1]}]"

    section = re.sub(r"^- .*(\n  .*)*", lambda m: PUBLIC_NAME.sub(link, m[0]), section, flags=re.M)
    return section + "".join(
        f"\n::: isindy_jax.{name}\n    options: {{heading: ij.{name}, toc_label: {name}}}\n\n"
        for name in names
    )


def notebook_page(notebook: dict[str, Any], name: str) -> str:
    """The cells and their stored outputs as Markdown. Nothing is run."""
    parts = []
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        parts += [shown(output, name) for output in cell.get("outputs", [])]
    return "\n\n".join(parts)


def shown(output: dict[str, Any], name: str) -> str:
    """One output of a cell, in the richest form that it was stored in."""
    if output["output_type"] == "error":
        raise PluginError(f"{name} holds a stored {output['ename']}. Run it again.")
    forms = output.get("data") or {"text/plain": output["text"]}
    data = {kind: "".join(lines) for kind, lines in forms.items()}
    if "image/png" in data:
        picture = "".join(data["image/png"].split())
        return f'<p><img alt="The figure drawn above" src="data:image/png;base64,{picture}"></p>'
    if "text/markdown" in data:
        return data["text/markdown"]
    if table := re.search(r"<table[^>]*>(.*)</table>", data.get("text/html", ""), re.S):
        # The theme styles only a table that has no class.
        return f"<table>{table[1]}</table>"
    return f"```{{.text .output .no-copy}}\n{data['text/plain'].rstrip()}\n```"
