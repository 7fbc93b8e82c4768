import io
import sys
import types

import pytest

from conker_dask.runtime.progress import stage, watching


@pytest.mark.parametrize(("owner", "bar"), [("ipykernel.iostream", True), ("logs", False)])
def test_a_bar_needs_a_notebook_not_just_an_import_of_its_kernel(monkeypatch, owner, bar):
    stream = type("Stream", (io.StringIO,), {"__module__": owner})()
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setattr(sys, "stderr", stream)
    with watching(visible=True), stage("mapping", 2) as advance:
        advance(2)
    assert ("100% |" in stream.getvalue()) == bar
    assert ("mapping: done" in stream.getvalue()) != bar
