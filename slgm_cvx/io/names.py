"""Names of channels as users type them, and of the files that a fit writes."""

from collections.abc import Collection, Iterable

RESULT_FILES = ("model.npz", "edges.csv", "graph.graphml", "report.html")
STRENGTHS_FILE = "strengths.csv"


def split_names(given: Iterable[str], known: Collection[str]) -> list[str]:
    """The names in entries that may list several with commas. A known name may have commas."""
    names = []
    for entry in given:
        parts = entry.split(",")
        while parts:
            joined = [",".join(parts[:count]).strip() for count in range(len(parts), 0, -1)]
            skipped = next(
                (index for index, name in enumerate(joined) if name in known), len(parts) - 1
            )
            names.append(joined[skipped])
            parts = parts[len(parts) - skipped :]
    return names
