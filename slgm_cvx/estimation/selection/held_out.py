"""Training and test samples. A test block is contiguous, so it keeps its own dynamics."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from slgm_cvx.core.autoregression import factorise, innovations
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.sample import Sample

_HELD_OUT_SHARE = 1 / 3
_LEAST_TEST_ROWS = 5


@dataclass(frozen=True, eq=False)
class Split:
    """Rows `first` to `last` of `whole` are held out from `training`."""

    whole: Sample
    training: Sample
    first: int
    last: int

    def test_loss(self, structure: Structure) -> float:
        """The loss of one-step predictions; inf if there are none.

        The loss on the test block's lags is nearly the same, but its edge effects grow with the
        spectrum's condition number, and then favour low orders.
        """
        if self.first == self.last:
            return np.inf
        process, _ = factorise(structure.sparse - structure.low_rank, structure.period)
        test = self.whole.part([(max(self.first - process.order, 0), self.last)])
        errors = np.concatenate([innovations(process, trial) for trial in test.trials])
        if not len(errors):
            return np.inf
        noise = process.noise_covariance
        squares = np.trace(np.linalg.solve(noise, errors.T @ errors)) / len(errors)
        return float(squares + np.linalg.slogdet(noise)[1])


def splits(sample: Sample, options: Options) -> list[Split]:
    length = sample.length
    if options.criterion == "ebic":
        return [Split(sample, sample, 0, 0)]
    if options.criterion == "holdout":
        cuts = [round((1 - _HELD_OUT_SHARE) * length), length]
    else:
        cuts = np.linspace(0, length, options.n_folds + 1).round().astype(int).tolist()
    if (rows := np.diff(cuts).min()) < (needed := max(2 * (options.order or 0), _LEAST_TEST_ROWS)):
        raise ValueError(
            f"too few samples for criterion {options.criterion!r}: a test block has {rows} rows, "
            f"and needs {needed}"
        )
    return [
        Split(sample, sample.part([(0, first), (last, length)]), first, last)
        for first, last in pairwise(cuts)
    ]
