"""How the chosen graph and drivers are refitted by maximum likelihood."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RefitSettings:
    """`shrink` and `fixed_period` are set from the estimator's parameters."""

    #: Whether the coefficients are shrunk by empirical Bayes.
    shrink: bool = True
    #: Whether the number of frequencies was given, and so may not be doubled.
    fixed_period: bool = False
    #: A misspecified model adds some deviance to every pair. The refit's deviance may be above its
    #: minimum by this share of the deviance that an edge must exceed for that reason.
    threshold_accuracy: float = 0.5
    #: A ridge penalty on the drivers' coefficients, so that no driver explains one channel alone.
    driver_ridge: float = 2
    #: Each lag's prior variance is at least this share of the sampling variance, so none becomes 0.
    least_signal: float = 0.2
    #: A prior is widened until its coefficient is at most this many standard deviations from 0, so
    #: that a lone large coefficient is not shrunk away.
    outlier_deviations: float = 3
