"""The pairs of `--require` and `--forbid`."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slgm_cvx.io.names import split_names


def named_pairs(given: Sequence[str], channels: Sequence[str], flag: str) -> list[list[str]] | None:
    """The pairs of channels in entries that are either "A,B" or the name of a file."""
    pairs = []
    for entry in given:
        names = split_names([entry], channels)
        if not set(names) <= set(channels) and Path(entry).is_file():
            pairs += _pairs_in(Path(entry), channels)
        elif len(names) == 2:
            pairs.append(names)
        else:
            raise ValueError(f"{flag} takes two names, as in A,B, or a file; {entry!r} is neither")
    return pairs or None


def _pairs_in(path: Path, channels: Sequence[str]) -> list[list[str]]:
    """The pairs in a file that has two columns of names, or a square mask of 0 and 1."""
    lines = [line for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    mark = max(",;\t", key="".join(lines[:1]).count)
    cells = (
        csv.reader(lines, delimiter=mark) if mark in "".join(lines[:1]) else map(str.split, lines)
    )
    rows, count = [[cell.strip() for cell in row] for row in cells], len(channels)
    body = [row[-count:] for row in rows[-count:]]
    truth = {"0": 0, "1": 1, "0.0": 0, "1.0": 1, "false": 0, "true": 1}
    if len(body) == count and all(
        len(row) == count and all(c.lower() in truth for c in row) for row in body
    ):
        across = rows[0][-count:] if len(rows) > count else channels
        down = [row[0] for row in rows[-count:]] if len(rows[-1]) > count else across
        mask = np.array([[truth[cell.lower()] for cell in row] for row in body])
        return [[down[p], across[q]] for p, q in np.argwhere(mask) if down[p] != across[q]]
    if any(len(row) < 2 for row in rows):
        raise ValueError(f"{path} must have two names on each line, or be a {count} × {count} mask")
    has_header = bool(rows) and not set(rows[0][:2]) & set(channels)
    return [row[:2] for row in rows[has_header:]]
