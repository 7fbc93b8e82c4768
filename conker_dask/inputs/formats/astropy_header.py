"""The YAML header in which astropy describes columns, in ECSV, FITS, HDF5 and Parquet alike."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from conker_dask.inputs.files import damaged
from conker_dask.inputs.table import Column


def parse_header(label: str, text: str) -> dict[str, Any]:
    import yaml  # comes with astropy

    try:
        header = yaml.load(text, yaml.BaseLoader)  # this loader makes only text, lists and dicts
    except yaml.YAMLError as error:
        raise damaged(label, "its YAML header cannot be parsed") from error
    if not isinstance(header, dict) or not isinstance(header.get("datatype"), list):
        raise damaged(label, "its YAML header lists no columns")
    return header


def described(label: str, columns: Iterable[Column], text: str) -> tuple[Column, ...]:
    """`columns` with the units and sky frames that the header `text` declares."""
    entries = parse_header(label, text)["datatype"] if text else []
    units = {entry.get("name"): entry.get("unit") for entry in entries}
    frames = _frames(label, text) if "SkyCoord" in text else {}
    return tuple(
        replace(
            column,
            unit=units.get(column.name) or column.unit,
            frame=frames.get(column.name.rpartition(".")[0], column.frame),
        )
        for column in columns
    )


def _frames(label: str, text: str) -> dict[str, Any]:
    from astropy.table.meta import get_header_from_yaml

    try:
        with warnings.catch_warnings(action="ignore"):  # of units, which are judged when used
            meta = get_header_from_yaml(text.splitlines()).get("meta", {})
        mixins = meta.get("__serialized_columns__", {}).items()
        return {name: sky_frame(own["frame"], own) for name, own in mixins if "frame" in own}
    except Exception as error:  # astropy has no public class for a header that it cannot load
        raise damaged(label, f"astropy cannot rebuild its SkyCoord column: {error!r}") from error


def sky_frame(name: str, attributes: Mapping[str, Any]) -> Any:
    """The astropy frame of this name, as `Column.frame` wants it."""
    if name == "icrs":
        return None
    from astropy.coordinates import frame_transform_graph

    frame = frame_transform_graph.lookup_name(name)
    return frame(**{key: attributes[key] for key in frame.frame_attributes if key in attributes})
