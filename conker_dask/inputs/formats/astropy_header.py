"""Units and sky frames, from FITS keywords and from the YAML that astropy writes in any format."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from conker_dask.errors import warn
from conker_dask.inputs.files import damaged
from conker_dask.inputs.table import Column, parse_number


def parse_header(label: str, text: str) -> dict[str, Any]:
    import yaml  # comes with astropy

    try:
        header = yaml.load(text, yaml.BaseLoader)  # this loader makes only text, lists and dicts
    except yaml.YAMLError as error:
        raise damaged(label, "its YAML header cannot be parsed") from error
    if not isinstance(header, dict) or not isinstance(header.get("datatype"), list):
        raise damaged(label, "its YAML header lists no columns")
    return header


def described(
    label: str, columns: Iterable[Column], text: str, keywords: Mapping[str, Any]
) -> tuple[Column, ...]:
    """`columns` with what the YAML header `text` and the table's `keywords` declare."""
    header = parse_header(label, text) if text else {}
    units = {entry.get("name"): entry.get("unit") for entry in header.get("datatype", [])}
    meta = header.get("meta")
    for entries in meta if isinstance(meta, list) else [meta]:
        keywords = {**entries, **keywords} if isinstance(entries, dict) else keywords
    frames = _frames(label, text) if "SkyCoord" in text else {}
    found = []
    for number, column in enumerate(columns, 1):
        frame = frames.get(column.name.rpartition(".")[0], column.frame)
        frame = _equatorial(label, keywords, number, column.name) if frame is None else frame
        found.append(replace(column, unit=units.get(column.name) or column.unit, frame=frame))
    return tuple(found)


def _equatorial(label: str, keywords: Mapping[str, Any], number: int, name: str) -> Any:
    """The frame of a column, by the defaults of the WCS standard. J2000 counts as ICRS."""

    def first(*keys: str) -> str:
        return next((str(keywords[key]).upper() for key in keys if keywords.get(key)), "")

    equinox = parse_number(first(f"EQUI{number}", "EQUINOX", "equinox").lstrip("BJ"))
    default = "ICRS" if not equinox else "FK4" if equinox < 1984 else "FK5"
    system = first(f"RADE{number}", "RADESYS", "RADECSYS") or default
    j2000 = system in ("ICRS", "J2000") or (system == "FK5" and equinox in (None, 0, 2000))
    if j2000 or "2000" in name or "ICRS" in name.upper():
        return None
    if system not in ("FK4", "FK4-NO-E", "FK5"):
        warn(f"{label}: its RADESYS is {system}, which is taken as ICRS.")
        return None
    attributes = {"equinox": f"{'J' if system == 'FK5' else 'B'}{equinox or 1950}"}
    return sky_frame(system.lower().replace("-no-e", "noeterms"), attributes)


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
