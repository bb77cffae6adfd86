"""Everything that the manual shows, runs."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest
from matplotlib import pyplot

import jaxho

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Each Python block, with the block of output that follows it, if any."""
    return re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_print_what_the_page_says(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with jax.enable_x64("jax_enable_x64" in page.read_text()):
        for code, output in examples(page):
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out == output
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [
        name for name in [*jaxho.__all__, *jaxho.Status.__members__] if f"`{name}" not in reference
    ] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_are_saved_with_their_pictures(path, monkeypatch):
    def pictures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, 4)
    saved = pictures(notebook)
    assert pictures(nbclient.execute(notebook, path.parent, timeout=600)) == saved > 0


def test_the_demonstration():
    shown = subprocess.check_output([sys.executable, "-m", "jaxho"], encoding="utf-8", cwd=ROOT)
    assert shown.count("ROOT") == 5 and "The fit succeeded" in shown
