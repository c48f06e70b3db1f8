"""The API reference lists exactly the public names, and each has a docstring to show there."""

import operator
import re
from pathlib import Path

import isindy_jax as ij

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
# The site shows the docstring of each name in one of the page's lists.
LISTS = "\n".join(re.findall(r"^- .*(?:\n  .*)*", PAGE, re.M))
ENTRIES = re.findall(r"`ij\.([\w.]+)`", LISTS)


def test_the_reference_lists_every_public_name_once():
    modules = {"noise": ij.noise, "systems": ij.systems, "plot": ij.plot, "sklearn": ij.sklearn}
    inner = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert sorted(ENTRIES) == sorted((set(ij.__all__) - set(modules)) | inner)


def test_nothing_is_public_by_accident():
    # Two modules appear once they are used, and the run-time type checker adds its own import.
    loaded = {"plot", "sklearn", "jaxtyping"}
    assert {name for name in vars(ij) if name[0] != "_"} - loaded == set(ij.__all__)


def test_every_public_name_has_a_docstring():
    # A dataclass without one is given its signature instead.
    texts = {name: operator.attrgetter(name)(ij).__doc__ or "" for name in ENTRIES}
    assert [name for name, text in texts.items() if re.fullmatch(r"(\w+\(.*\))?", text)] == []
