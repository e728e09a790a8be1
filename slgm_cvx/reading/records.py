"""JSON, as pandas tables by name."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from slgm_cvx.reading.context import Found
from slgm_cvx.reading.guards import check_unpacked, reading


def is_json(text: str) -> bool:
    return bool(re.match(r'\ufeff?\s*(\{\s*"|\[\s*[\[{])', text))


def json_tables(text: str) -> Found:
    """Records, one to a line or in a list; or columns; or pandas' layouts. Each may be nested."""
    check_unpacked(4 * len(text := text.lstrip("\ufeff")))
    with reading("JSON"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        frames = _frames(document, "")
    if not frames:
        raise ValueError("it is JSON, but has no table of samples: no list of records or columns")
    return {name or "1": (f"{len(one)} rows", partial(list, [one])) for name, one in frames.items()}


def _frames(value: Any, name: str) -> dict[str, pd.DataFrame]:
    if (frame := _frame(value)) is not None:
        scalar = [key for key, column in frame.items() if not column.map(_is_nested).any()]
        numeric = any(pd.to_numeric(frame[key], errors="coerce").notna().any() for key in scalar)
        return {name: frame[scalar]} if len(frame) > 2 and len(scalar) > 1 and numeric else {}
    parts = value.items() if isinstance(value, dict) else ()
    return {
        k: v for key, part in parts for k, v in _frames(part, f"{name}.{key}".strip(".")).items()
    }


def _frame(value: Any) -> pd.DataFrame | None:
    items = list(value.values()) if isinstance(value, dict) else value
    kinds = {type(item) for item in items} if isinstance(items, list) else set()
    keys = [key for item in items for key in _keys(item)] if kinds in ({dict}, {list}) else []
    if keys and len(items) * len(set(keys)) > 100 * len(keys) + 1e6:
        raise ValueError(
            f"its {len(items)} records share next to none of their {len(set(keys))} keys"
        )
    if isinstance(value, list) and kinds in ({dict}, {list}):
        return pd.json_normalize(value) if kinds == {dict} else pd.DataFrame(value)
    if not isinstance(value, dict):
        return None
    if {"columns", "data"} <= set(value) <= {"columns", "data", "index"}:
        return pd.DataFrame(**value)
    if kinds not in ({dict}, {list}) or len({len(item) for item in items}) > 1:
        return None
    if any(
        _is_nested(cell) for item in items for cell in (item.values() if kinds == {dict} else item)
    ):
        return None
    frame = pd.DataFrame(value)
    # Of two kinds of key, those of the rows are numbers or dates. Settings have neither.
    numbered = [all(str(key)[:1].isdigit() for key in axis) for axis in frame.axes]
    if numbered[1] and (not numbered[0] or frame.shape[1] > frame.shape[0]):
        return frame.T
    return frame if numbered[0] else None


def _is_nested(value: Any) -> bool:
    return isinstance(value, list | dict)


def _keys(item: Any) -> Iterator[Any]:
    """The path to each value in a record, or the positions in a list."""
    for key, value in item.items() if isinstance(item, dict) else enumerate(item):
        yield from ((key, inner) for inner in _keys(value)) if isinstance(value, dict) else [key]
