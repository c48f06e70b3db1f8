"""The API reference lists exactly the public names, with their real arguments."""

import inspect
import operator
import re
from pathlib import Path

import pytest

import isindy_jax as ij

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
ENTRIES = dict(re.findall(r"`ij\.([\w.]+)(?:\((.*?)\))?`", PAGE))


def test_the_reference_covers_every_public_name():
    modules = {"systems": ij.systems, "plot": ij.plot, "sklearn": ij.sklearn}
    inner = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert set(ENTRIES) == (set(ij.__all__) - set(modules)) | inner


def test_nothing_is_public_by_accident():
    # Two modules appear once they are used, and the run-time type checker adds its own import.
    loaded = {"plot", "sklearn", "jaxtyping"}
    assert {name for name in vars(ij) if name[0] != "_"} - loaded == set(ij.__all__)


@pytest.mark.parametrize("name", [name for name, arguments in ENTRIES.items() if arguments])
def test_listed_arguments_are_the_real_ones(name):
    signature = inspect.signature(operator.attrgetter(name)(ij))
    bare = [p.replace(default=p.empty, annotation=p.empty) for p in signature.parameters.values()]
    assert f"({ENTRIES[name]})" == str(inspect.Signature(bare))
