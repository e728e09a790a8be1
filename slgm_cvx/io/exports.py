"""CSV and GraphML files, with channel names escaped so that other programs read them as text."""

import io
import re
from typing import Any

import networkx as nx
import pandas as pd

_NOT_XML = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(name: object) -> str:
    """The name, with escapes for ASCII control characters and others that XML cannot hold."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], str(name))


def edges_csv(edges: pd.DataFrame) -> bytes:
    named = [column for column in ("source", "target", "leader") if column in edges]
    texts = {name: edges[name].map(_as_text, na_action="ignore") for name in named}
    return _csv(edges.assign(**texts).rename(columns=_as_text))


def strengths_csv(strengths: pd.DataFrame) -> bytes:
    return _csv(strengths.rename(index=_as_text, columns=_as_text).reset_index())


def _csv(table: pd.DataFrame) -> bytes:
    text = table.to_csv(index=False, lineterminator="\n")
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(name: object) -> str:
    """The name, behind an apostrophe if a spreadsheet would run it as a formula."""
    text = printable(name)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text


def graphml(graph: "nx.Graph[Any]") -> bytes:
    """The graph as GraphML. Names that would be the same as text get a number."""
    names: dict[Any, str] = {}
    taken = {node for node in graph if printable(node) == node}
    for node in graph:
        name, count = printable(node), 1
        while name != node and name in taken:
            name = f"{printable(node)} ({(count := count + 1)})"
        taken.add(names.setdefault(node, name))
    renamed, buffer = nx.relabel_nodes(graph, names), io.BytesIO()
    for *_, values in renamed.edges(data=True):
        if "leader" in values:
            values["leader"] = names[values["leader"]]
    nx.write_graphml_xml(renamed, buffer, named_key_ids=True)
    return buffer.getvalue()
