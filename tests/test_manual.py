"""The code in the README, the docs and the notebooks runs as written. Select with `-m manual`."""

import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import isindy_jax as ij

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith("isindy ")]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.manual
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_in_a_page_runs(page, folder):
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    run([sys.executable, "page.py"])


@pytest.mark.manual
@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands_in_a_page_run(page, folder):
    for command in commands(page):
        run(
            command.replace("isindy", f"{shlex.quote(sys.executable)} -m isindy_cli", 1), shell=True
        )


@pytest.mark.manual
def test_the_readme_shows_what_its_first_command_prints(folder):
    printed = run([sys.executable, "-m", "isindy_cli", "discover", "examples/yeast.csv"])
    # The order of close runners-up may differ between versions of JAX and of BLAS.
    law, _ = blocks(ROOT / "README.md", "text")[0].split("The runner-up")
    assert printed.startswith(law)


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs(path, folder, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    shutil.copytree(path.parent, folder / "notebooks")
    script = "import sys, nbclient, nbformat; nbclient.execute(nbformat.read(sys.argv[1], 4))"
    run([sys.executable, "-c", script, path.name], cwd=folder / "notebooks")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder], cwd=ROOT)
    return folder


def documented_names():
    """Every public name, and each public method or property that has a docstring."""
    for module in (ij, ij.noise, ij.systems, ij.plot, ij.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield f"{module.__name__}.{name}"
            for member in vars(value) if inspect.isclass(value) else ():
                part = getattr(value, member, None)
                written = isinstance(part, property) or inspect.isfunction(part)
                # scikit-learn adds methods such as set_fit_request to each subclass.
                if written and part.__doc__ and not re.match(r"_|set_\w+_request", member):
                    yield f"{module.__name__}.{name}.{member}"


@pytest.mark.manual
def test_the_site_shows_what_the_repository_does(site):
    reference = (site / "api.html").read_text("utf-8")
    assert [name for name in documented_names() if f'id="{name}"' not in reference] == []

    for page in ROOT.glob("docs/*.md"):
        html = (site / f"{page.stem}.html").read_text("utf-8")
        displayed = len(blocks(page, "math")) + page.read_text("utf-8").count("$$") // 2
        assert html.count('<div class="arithmatex">') == displayed, page.name
        assert "$" not in re.sub(r"<(code|script)\b.*?</\1>", "", html, flags=re.S), page.name

    for notebook in ROOT.glob("notebooks/*.ipynb"):
        html = (site / "notebooks" / f"{notebook.stem}.html").read_text("utf-8")
        figures = notebook.read_text("utf-8").count('"image/png": "')
        assert html.count("data:image/png") == figures, notebook.name
