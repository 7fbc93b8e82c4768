"""The compiler: what it refuses, and that its code is right for other processors too."""

import errno
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import numpy as np
import pytest

from conker_dask.errors import ConkerError
from conker_dask.runtime import jit
from conker_dask.runtime.assembly import Doubles, Int, loop


@jit.compiled
def raise_to(values: Doubles, count: Int, exponent: Int) -> None:
    for n in loop(0, count):
        values[n] = values[n].power(exponent)


@pytest.mark.parametrize("exponent", [1, 2, 7])
def test_a_loop_stops_where_it_is_told(exponent):
    values = np.arange(5.0)
    raise_to(values, 4, exponent)
    assert values.tolist() == [0, 1, 2**exponent, 3**exponent, 4]


@pytest.mark.parametrize("values", [np.zeros(4, np.float32), np.zeros(8)[::2]])
def test_an_array_of_another_type_or_with_gaps_is_refused(values):
    with pytest.raises(TypeError, match="contiguous and float64"):
        raise_to(values, 4, 1)


def test_a_system_that_forbids_it_is_named(monkeypatch):
    def forbid():
        raise OSError(errno.EACCES, "cannot allocate executable memory")

    monkeypatch.setattr(llvmlite.binding, "check_jit_execution", forbid)
    with pytest.raises(ConkerError, match="deny_execmem"):
        jit._engine.__wrapped__()


def test_transforms_are_right_on_the_plainest_processor():
    """On x86 that has vectors of half the width, and no fused multiply-add."""
    code = """if True:
        import sys, llvmlite.binding as llvm, pytest
        llvm.get_host_cpu_name = lambda: "generic"
        llvm.get_host_cpu_features = llvm.FeatureMap
        sys.exit(pytest.main([sys.argv[1], "-q", "-p", "no:cacheprovider", "-k", "sum and None"]))
    """
    tests = Path(__file__).parents[1] / "convolution" / "test_transforms.py"
    done = subprocess.run([sys.executable, "-c", code, tests], capture_output=True, text=True)
    assert done.returncode == 0 and "2 passed" in done.stdout, done.stdout
