"""Moved to `directories`."""

from conker_dask.plot.directories import open_sources

__all__ = ["open_sources"]
