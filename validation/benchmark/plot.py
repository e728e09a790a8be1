"""Gap against time, one panel for each instance."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from validation.benchmark.contenders import TOL
from validation.benchmark.suites import Row

_COLUMNS = 4


def plot_gaps(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if "curve" in row]
    instances = list(dict.fromkeys(row["instance"] for row in rows))
    contenders = list(dict.fromkeys(row["contender"] for row in rows))
    columns = min(len(instances), _COLUMNS)
    lines = -(-len(instances) // columns)
    figure = Figure(figsize=(max(2.9 * columns, 7), 2.6 * lines + 0.6), layout="constrained")
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    handles = {}
    for row in rows:
        seconds, gaps = np.transpose(row["curve"])
        index = contenders.index(row["contender"])
        (handles[row["contender"]],) = panels[instances.index(row["instance"])].loglog(
            seconds, gaps, color=f"C{index}", marker="osD^v"[index % 5], markevery=[-1]
        )
    for panel, instance in zip(panels, instances, strict=False):
        panel.axhline(TOL, color="grey", linestyle=":")
        low, high = np.log10(panel.get_xlim())
        panel.set(title=instance, xlim=(10 ** np.floor(low), 10 ** np.ceil(high)))
        panel.tick_params(which="minor", labelbottom=False)
    for panel in panels[len(instances) :]:
        panel.set_visible(False)
    figure.supxlabel("seconds")
    figure.supylabel("certified gap per channel")
    figure.legend(
        handles.values(), handles.keys(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=100)
