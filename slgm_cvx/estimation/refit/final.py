"""From the chosen candidate to the model that is reported."""

from dataclasses import replace

import numpy as np

from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.certified import Refit, certified_refit
from slgm_cvx.estimation.refit.maximum import maximise_likelihood
from slgm_cvx.estimation.refit.shrinkage import prior_weights
from slgm_cvx.estimation.refit.structure import Structure, periods
from slgm_cvx.estimation.settings import SETTINGS


def polish(model: Structure, sample: Sample, options: Options, allowance: float) -> Structure:
    """The maximum-likelihood fit, more exactly than the search needed it."""
    return maximise_likelihood(
        model, sample, _accuracy(model, allowance), options.period is not None
    )


def final_refit(
    model: Structure, sample: Sample, options: Options, allowance: float
) -> tuple[Refit, list[str]]:
    """The certified refit of a polished model, and any warning about its shrinkage."""
    fixed, lags = options.period is not None, sample.lags(model.order)
    shrinkage, warnings = np.zeros_like(lags), []
    if options.shrink and model.converged:
        model = model.by_driver()
        prior = prior_weights(model, sample.length / sample.inflation.mean())
        # The drivers' subspace is settled under the prior, and is fixed from then on.
        shrunken = maximise_likelihood(model, sample, _accuracy(model, allowance), fixed, prior)
        if shrunken.converged:
            model, shrinkage = shrunken, prior[0] / 2
        else:
            warnings.append("the shrinkage did not converge, so the refit is reported without it")
    for period in periods(model.period, model.order, fixed or not model.converged):
        refit = certified_refit(replace(model, period=period), lags, shrinkage, options.tol)
        if refit.is_process():
            break
    return refit, warnings


def _accuracy(model: Structure, allowance: float) -> float:
    """The polish's tolerance in deviance, which is far below the noise and the misfit."""
    return 0.01 + 0.0003 * model.factor.size + SETTINGS.misfit_accuracy * allowance
