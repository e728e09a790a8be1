"""Tables from JSON, and from Stata and SPSS files, whose value labels can mark missing answers."""

import io
import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from slgm_cvx.core.messages import listed
from slgm_cvx.reading.context import Parts, Stated
from slgm_cvx.reading.guards import check_unpacked, reading, required

_NO_ANSWER = re.compile(
    r"refus|(don.?t|not|un) ?know|(not |in)applicable|missing|no answer|not a(sk|nswer)|skip", re.I
)
_DEGREE = re.compile(
    r"\d|agree|likely|\b(yes|no|not|none|never|rarely|seldom|sometimes|often|always|very|slightly"
    r"|little|mild|somewhat|moderate|quite|extremely|severe|low|high|poor|fair|good|more|less)",
    re.I,
)


def is_json(text: str) -> bool:
    return bool(re.match(r'\ufeff?\s*(\{\s*"|\[\s*[\[{])', text))


def json_tables(text: str) -> Parts:
    """The tables in JSON Lines, or at any depth of JSON: records, columns, or a pandas `orient`."""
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
    # Rows are the axis whose keys are numbers or dates. If neither axis has those, it is no table.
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


def stata_table(data: bytes) -> pd.DataFrame:
    with reading("a Stata file"):
        file: Any = pd.read_stata(io.BytesIO(data), iterator=True)
        frame, sets = file.read(convert_categoricals=False), file.value_labels()
        # pandas has no public attribute for the set of value labels that each variable uses.
        uses = zip(frame, file._lbllist, strict=True)
        return _labelled(frame, {name: sets[used] for name, used in uses if used in sets})


def spss_table(data: bytes) -> pd.DataFrame:
    pyreadstat = required("pyreadstat", "SPSS", "spss")
    with reading("an SPSS file"):
        frame, about = pyreadstat.read_sav(io.BytesIO(data))
        return _labelled(frame, about.variable_value_labels)


def _labelled(frame: pd.DataFrame, labels: dict[Any, dict[Any, str]]) -> pd.DataFrame:
    """Set codes such as "Refused" to NaN, and list the nominal variables in `attrs["labels"]`."""
    nominal, masked = [], []
    for name in frame.select_dtypes("number").columns.intersection(list(labels)):
        column, texts = frame[name], labels[name]
        texts = {value: text for value, text in texts.items() if not isinstance(value, str)}
        answers = {*column.dropna(), *texts} - {v for v in texts if _NO_ANSWER.search(texts[v])}
        # A labelled negative value is missing, unless the scale is symmetric about 0 or the label
        # has a digit or a word of degree. This catches codes whose labels are not in English.
        if answers and min(answers) != -max(answers):
            answers -= {value for value in texts if value < 0 and not _DEGREE.search(texts[value])}
        frame[name] = column.where(column.isin(answers))
        masked += [f"{texts[value]} ({value:g})" for value in set(column) & set(texts) - answers]
        if answers <= set(texts) and sum(bool(_DEGREE.search(texts[v])) for v in answers) < 2:
            nominal.append(name)
    note = f"by their labels, these are missing values: {listed(sorted(set(masked)))}"
    return Stated(labels=tuple(nominal), notes=(note,) if masked else ()).on(frame)
