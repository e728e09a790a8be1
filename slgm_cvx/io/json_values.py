"""Values as strict JSON has them."""

import math
from typing import Any


def json_ready(value: Any) -> Any:
    """JSON has no infinity and no NaN, so such numbers become null."""
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
