"""How the parts of a recording are compared. docs/compare.md has the method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InferenceSettings:
    #: A block has at least this many rows, and this many for each lag that is compared.
    least_block: int = 20
    rows_per_lag: int = 4
    #: Longer recordings get longer blocks, so that they have about this many times √T.
    blocks_per_root: float = 1.25
    #: The windows in the table of strengths, unless their length is given.
    windows: int = 10
    #: The resamples are this many, divided by the level of the test.
    resamples_per_level: int = 100
    #: The resamples in one task. It is fixed, so that the workers do not affect the result.
    resamples_per_task: int = 250
    #: The first task is the last if its p-value is this far above the level.
    hopeless_margin: float = 0.2
    #: A stretch that starts and ends within the recording does so on a grid of this many steps,
    stretch_grid: int = 12
    #: and must gain this much more deviance than a single change, since there are more of them.
    stretch_penalty: float = 6
    #: The most times that a test is repeated with the pairs that differ added to the graph.
    most_rounds: int = 4
