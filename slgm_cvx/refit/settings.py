"""How the chosen model is refitted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RefitSettings:
    """The first three follow from the estimator's parameters."""

    shrink: bool = True
    tol: float = 1e-5
    fixed_period: bool = False
    #: The chosen model is fitted to within this share of the threshold for misspecification.
    threshold_accuracy: float = 0.5
    #: The weight of ‖G‖² in the deviance, which keeps a driver from merging with one channel.
    driver_ridge: float = 2
    #: A shrinkage prior has at least this share of the sampling variance, so no lag is wiped out.
    least_signal: float = 0.2
    #: No coefficient lies more deviations out in its prior, so that a lone large one is kept.
    outlier_deviations: float = 3
