"""The manual's examples and the notebooks run, and the manual covers the public names."""

import re

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT

import malliax as mx

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
TABLE = re.compile(r"^(.*\bvalue +stderr\b.*)\n([- ]+)\n((?:.* (?:yes|NO)\b.*\n)+)", re.M)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def run_examples(page, capsys):
    """Return what each example prints, paired with the output shown under it, which may be ""."""
    namespace = {"__name__": "__main__"}
    outputs = []
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), namespace)
        outputs.append((capsys.readouterr().out, shown))
    pyplot.close("all")
    return outputs


def estimates_in(text):
    """Return the values and the standard errors in every printed table of estimates."""
    rows = []
    for header, rule, body in TABLE.findall(text):
        # A cell may be empty or hold spaces, so the rule under the header gives the columns.
        spans = (slice(*x.span()) for x in re.finditer("-+", rule))
        columns = {header[x].strip(): x for x in spans}
        rows += [[float(row[columns[x]]) for x in ("value", "stderr")] for row in body.splitlines()]
    return np.reshape(rows, (-1, 2)).T


def test_the_readme_shows_its_examples_real_output(capsys):
    [(printed, shown)] = run_examples(PAGES[0], capsys)
    assert estimates_in(shown).size
    assert estimates_in(printed) == pytest.approx(estimates_in(shown), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=[pytest.mark.long] * (p.parent.name == "gallery"))
        for p in PAGES[1:]
        if blocks(p, "python")
    ],
)
def test_examples_run_without_a_warning(page, capsys):
    for printed, shown in run_examples(page, capsys):
        assert "nan" not in printed.split()
        if shown:
            # Another version of JAX may draw other paths, so tables agree only statistically.
            values, errors = estimates_in(printed)
            shown_values, shown_errors = estimates_in(shown)
            assert values.shape == shown_values.shape, printed
            assert np.all(abs(values - shown_values) <= 5 * np.hypot(errors, shown_errors)), printed


def read_notebook(file):
    notebook = nbformat.read(file, as_version=4)
    return notebook, [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_shows_a_plot_and_no_warning(file):
    _, cells = read_notebook(file)
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert not any(output.get("name") == "stderr" for cell in cells for output in cell.outputs)


@pytest.mark.long
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_runs_at_a_small_size(file):
    notebook, cells = read_notebook(file)
    cells[0].source += "\nPATHS = 4_000"
    nbclient.execute(notebook, cwd=file.parent)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = {*mx.__all__, *mx.models.__all__} - {"models"}
    assert not [name for name in names if not re.search(rf"`{name}\b", reference)]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            file = page.parent / target
            assert file.exists(), (page.name, target)
            if anchor:
                assert f"# {anchor}\n" in re.sub(r"(?<!#) ", "-", file.read_text("utf-8").lower())
