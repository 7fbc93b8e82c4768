"""Canonical text and short hashes of plain values, the same in every release."""

import hashlib
import json
from typing import Any


def to_json(value: Any) -> str:
    """Canonical JSON, with NumPy values as plain numbers and lists."""
    return json.dumps(
        value, sort_keys=True, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v)
    )


def digest(*values: Any) -> str:
    return hashlib.sha256(to_json(values).encode()).hexdigest()[:24]
