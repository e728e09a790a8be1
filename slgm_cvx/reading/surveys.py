"""Files of Stata and SPSS, whose value labels say which numbers are no measurements."""

import io
import re
from typing import Any

import pandas as pd

from slgm_cvx.core.messages import listed
from slgm_cvx.reading.guards import reading, required
from slgm_cvx.reading.stated import Stated

_NO_ANSWER = re.compile(
    r"refus|(don.?t|not|un) ?know|(not |in)applicable|missing|no answer|not a(sk|nswer)|skip", re.I
)
_DEGREE = re.compile(
    r"\d|agree|likely|\b(yes|no|not|none|never|rarely|seldom|sometimes|often|always|very|slightly"
    r"|little|mild|somewhat|moderate|quite|extremely|severe|low|high|poor|fair|good|more|less)",
    re.I,
)


def stata_table(data: bytes) -> pd.DataFrame:
    with reading("a Stata file"):
        file: Any = pd.read_stata(io.BytesIO(data), iterator=True)
        frame, sets = file.read(convert_categoricals=False), file.value_labels()
        # pandas tells in no public attribute which set of labels each variable uses.
        uses = zip(frame, file._lbllist, strict=True)
        return _labelled(frame, {name: sets[used] for name, used in uses if used in sets})


def spss_table(data: bytes) -> pd.DataFrame:
    pyreadstat = required("pyreadstat", "SPSS", "spss")
    with reading("an SPSS file"):
        frame, about = pyreadstat.read_sav(io.BytesIO(data))
        return _labelled(frame, about.variable_value_labels)


def _labelled(frame: pd.DataFrame, labels: dict[Any, dict[Any, str]]) -> pd.DataFrame:
    """With codes for no answer missing, and with the nominal variables stated as labels."""
    nominal, masked = [], []
    for name in frame.select_dtypes("number").columns.intersection(list(labels)):
        column, texts = frame[name], labels[name]
        texts = {value: text for value, text in texts.items() if not isinstance(value, str)}
        answers = {*column.dropna(), *texts} - {v for v in texts if _NO_ANSWER.search(texts[v])}
        # In any language, negative values with labels are codes, unless the scale runs through 0.
        if answers and min(answers) != -max(answers):
            answers -= {value for value in texts if value < 0 and not _DEGREE.search(texts[value])}
        frame[name] = column.where(column.isin(answers))
        masked += [f"{texts[value]} ({value:g})" for value in set(column) & set(texts) - answers]
        if answers <= set(texts) and sum(bool(_DEGREE.search(texts[v])) for v in answers) < 2:
            nominal.append(name)
    note = f"by their labels, these are missing values: {listed(sorted(set(masked)))}"
    return Stated(labels=tuple(nominal), notes=(note,) if masked else ()).on(frame)
