"""A result's keys as JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any


def json_text(keys: Mapping[str, Any]) -> str:
    return json.dumps(json_ready(keys), indent=1)


def json_ready(value: Any) -> Any:
    """Plain JSON values, with null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if hasattr(value, "tolist"):
        return json_ready(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
