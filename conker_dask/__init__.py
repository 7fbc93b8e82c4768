"""Fast, out-of-core n-point correlation functions of galaxy surveys, boxes and maps."""

import importlib
from typing import TYPE_CHECKING, Any

from conker_dask.errors import ConkerError, ConkerWarning

if TYPE_CHECKING:
    from conker_dask import plot as plot  # not in __all__, as it needs an extra
    from conker_dask.analysis.calibrate import calibrate
    from conker_dask.analysis.combine import combine
    from conker_dask.analysis.ensemble import ensemble
    from conker_dask.analysis.exporting import export
    from conker_dask.analysis.histogram import distribution
    from conker_dask.analysis.local import local_correlation, region_map
    from conker_dask.analysis.null import null_test
    from conker_dask.analysis.significance import significance
    from conker_dask.analysis.window import window
    from conker_dask.inputs.catalogs import read_catalog
    from conker_dask.mapping.fields import open_fields
    from conker_dask.mocks import mock
    from conker_dask.outputs.result_files import open_result
    from conker_dask.pipeline.convolve import convolve, open_cube
    from conker_dask.pipeline.correlate import correlate
    from conker_dask.pipeline.paint import paint, paint_map
    from conker_dask.pipeline.run import run
    from conker_dask.summation.scatter import covariance

__version__ = "0.1.0"

__all__ = [
    "ConkerError",
    "ConkerWarning",
    "calibrate",
    "combine",
    "convolve",
    "correlate",
    "covariance",
    "distribution",
    "ensemble",
    "export",
    "local_correlation",
    "mock",
    "null_test",
    "open_cube",
    "open_fields",
    "open_result",
    "paint",
    "paint_map",
    "read_catalog",
    "region_map",
    "run",
    "significance",
    "window",
]

# Imported on first use: the whole stack takes seconds, and `conker --help` needs none of it.
_HOMES = {
    "calibrate": "analysis.calibrate",
    "combine": "analysis.combine",
    "convolve": "pipeline.convolve",
    "correlate": "pipeline.correlate",
    "covariance": "summation.scatter",
    "distribution": "analysis.histogram",
    "ensemble": "analysis.ensemble",
    "export": "analysis.exporting",
    "local_correlation": "analysis.local",
    "mock": "mocks",
    "null_test": "analysis.null",
    "open_cube": "pipeline.convolve",
    "open_fields": "mapping.fields",
    "open_result": "outputs.result_files",
    "paint": "pipeline.paint",
    "paint_map": "pipeline.paint",
    "read_catalog": "inputs.catalogs",
    "region_map": "analysis.local",
    "run": "pipeline.run",
    "significance": "analysis.significance",
    "window": "analysis.window",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
