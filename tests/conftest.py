import gc
import os
from pathlib import Path

import pytest

# Tests run side by side, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["finished_runs"]
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
LONGEST = {
    "test_notebooks",
    "test_examples",
    "test_known_clustering",
    "test_kills",
    "test_ensemble",
}


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that neither worker is left waiting at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def pytest_collection_finish():
    """As the command does: reuse freed memory, and look for garbage less, and not in modules."""
    from conker_dask.cli.process import recycle_memory

    recycle_memory()
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of real catalogs and outside results, which the project does not ship."""
    if not SHARED.is_dir():
        pytest.skip("the real catalogs in ../shared/data are absent")
    return SHARED


@pytest.fixture
def tiles_of(monkeypatch):
    """Force the tile shape, which otherwise follows from the memory budget."""
    from conker_dask.runtime import memory

    def force(*tile):
        def candidates(work, chunk):
            return [tuple(map(min, tile, work.grid.shape))]

        monkeypatch.setattr(memory, "_candidates", candidates)

    return force
