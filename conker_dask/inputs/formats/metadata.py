"""The YAML header in which astropy describes columns, in ECSV, HDF5 and Parquet alike."""

from typing import Any

from conker_dask.inputs.files import damaged


def parse_header(label: str, text: str) -> dict[str, Any]:
    import yaml  # comes with astropy

    try:
        header = yaml.load(text, yaml.BaseLoader)  # this loader makes only text, lists and dicts
    except yaml.YAMLError as error:
        raise damaged(label, "its YAML header cannot be parsed") from error
    if not isinstance(header, dict) or not isinstance(header.get("datatype"), list):
        raise damaged(label, "its YAML header lists no columns")
    return header


def declared_units(label: str, text: str) -> dict[str, str]:
    if not text:
        return {}
    return {entry["name"]: entry.get("unit", "") for entry in parse_header(label, text)["datatype"]}
