"""Tables and JSON files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slgm_cvx.core.messages import table
from slgm_cvx.io.store import json_ready


def write_json(path: Path, record: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        json.dumps(json_ready(record), indent=1, allow_nan=False) + "\n", encoding="utf-8"
    )


def rows_table(rows: Sequence[dict[str, Any]], hidden: Sequence[str] = ()) -> str:
    """A table with a column for each key, and numbers to three digits."""
    header = list(dict.fromkeys(key for row in rows for key in row if key not in hidden))
    return table(header, [[_cell(row.get(key, "")) for key in header] for row in rows])


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return value
    size = abs(value)
    return f"{value:.1e}" if 0 < size < 1e-3 else f"{value:.3g}" if size < 100 else f"{value:.0f}"
