"""Reading catalogs of any usual format as validated positions and weights."""

from conker_dask.inputs.catalogs.catalog import Catalog
from conker_dask.inputs.catalogs.dataframes import catalog_of
from conker_dask.inputs.catalogs.inspection import inspect_catalog
from conker_dask.inputs.catalogs.opening import open_catalog, read_catalog

__all__ = ["Catalog", "catalog_of", "inspect_catalog", "open_catalog", "read_catalog"]
