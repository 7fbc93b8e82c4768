"""The notebooks run from top to bottom, draw their pictures, and are stored clean."""

import os
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat")
NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

QUICKLY = """
%config InlineBackend.print_figure_kwargs = {"bbox_inches": None, "dpi": 30}
import gc
gc.set_threshold(1_000_000)  # as the command does

import conker_dask as ck

def small_mock(out, *, galaxies, randoms, ra=(-38, 42), dec=(-6, 27), mock=ck.mock, **options):
    # The middle third of the sky each way, at the same density.
    ra, dec = (((2 * low + high) / 3, (low + 2 * high) / 3) for low, high in (ra, dec))
    return mock(out, galaxies=galaxies // 9, randoms=randoms // 9, ra=ra, dec=dec, **options)

ck.mock = small_mock
"""


@pytest.fixture(scope="module")
def execute():
    """Run a notebook in a folder. All share one kernel, and so its imports, but no variable."""
    for module in ("ipykernel", "matplotlib", "hvplot"):
        pytest.importorskip(module)
    nbclient = pytest.importorskip("nbclient")
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(), timeout=600)

    def run(*cells):
        client.nb.cells = list(cells)
        for index, cell in enumerate(cells):
            client.execute_cell(cell, index)

    def execute(notebook, folder):
        start = f"%reset_selective -f ^[^_]\n__import__('os').chdir({str(folder)!r})"
        run(nbformat.v4.new_code_cell(start), *notebook.cells)

    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with client.setup_kernel(env=environment):
        run(nbformat.v4.new_code_cell(QUICKLY))
        yield execute


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 5


@each_notebook
def test_stored_without_outputs_and_with_the_line_for_boss(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    assert any("# For BOSS" in cell.source and "DR12v5" in cell.source for cell in cells)


@pytest.mark.notebooks
@each_notebook
@pytest.mark.slow
def test_runs_and_draws(path, tmp_path, execute):
    notebook = nbformat.read(path, as_version=4)
    execute(notebook, tmp_path)

    for cell in code_cells(notebook):
        kinds = {kind for output in cell.outputs for kind in output.get("data", {})}
        if "plot.explore(" in cell.source:
            assert any("holoviews_exec" in kind for kind in kinds)
        elif "plot." in cell.source:
            assert "image/png" in kinds, cell.source
        assert "ConkerWarning" not in "".join(output.get("text", "") for output in cell.outputs)
    assert {entry.name for entry in tmp_path.iterdir()} <= {"output"}
