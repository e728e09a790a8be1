"""Tables and graphs for other programs, in which a channel's name stays text."""

import io
import re
from typing import Any

import networkx as nx
import pandas as pd

_NOT_XML = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(name: object) -> str:
    """With the characters that XML cannot hold written as escapes."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], str(name))


def edges_csv(edges: pd.DataFrame) -> bytes:
    names = {end: edges[end].map(_as_text) for end in ("source", "target")}
    text = edges.assign(**names).to_csv(index=False, lineterminator="\n")
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(name: object) -> str:
    """An apostrophe keeps a spreadsheet from running the name as a formula."""
    text = printable(name)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text


def graphml(graph: "nx.Graph[Any]") -> bytes:
    buffer = io.BytesIO()
    nx.write_graphml_xml(nx.relabel_nodes(graph, printable), buffer, named_key_ids=True)
    return buffer.getvalue()


def percentage(share: float) -> str:
    """A share below 1% keeps a decimal, so that it does not read as none."""
    return f"{share:.0%}" if share >= 0.0095 else f"{share:.1%}"


def q_value_text(q_value: float) -> str:
    """Smaller values than 0.001 claim more than any model of a recording can."""
    return f"{q_value:.3f}" if q_value >= 0.001 else "< 0.001"
