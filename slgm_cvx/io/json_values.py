"""Values as strict JSON has them."""

import math
from datetime import datetime
from typing import Any


def json_ready(value: Any) -> Any:
    """The value in JSON's types, with null for infinity and NaN, and ISO's form for dates."""
    if isinstance(value, datetime):
        return value.isoformat()
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
