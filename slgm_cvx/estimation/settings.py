"""The estimator's constants. docs/selection.md has the rule that they belong to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The constants that shape a result. Users set none of them; theirs are in `Options`."""

    # Preparation

    #: The fewest rows, and the fewest present values of a channel, that can be fitted.
    least_rows: int = 3
    #: The highest order of a channel's whitening filter.
    highest_filter_order: int = 32
    #: The rows that a trial needs for each tap of that filter, since each tap costs it one.
    rows_per_tap: int = 10
    #: If the median channel's past explains less of its variance, only coloured ones are filtered.
    nearly_white_share: float = 0.1
    #: A channel whose past explains this share of its variance is strongly coloured.
    coloured_share: float = 0.5
    #: The highest order of the full autoregressions that judge the filters and fill gaps.
    highest_working_order: int = 8
    #: The rows that such an autoregression needs for each coefficient of an equation.
    rows_per_coefficient: int = 3
    #: The most rounds of stochastic EM for missing values.
    most_imputations: int = 40
    #: Standardised channels are collinear if a combination of them has less variance than this.
    collinear_variance: float = 1e-5
    #: The variance of the white noise that collinear channels get, so that a maximum exists.
    noise_floor: float = 1e-3

    # Corrections

    #: The fewest rows in a trial from which a filter can be recognised.
    least_rows_for_band: int = 64
    #: A stop band has less than this share of the whitened power of the pass band,
    stop_band_level: float = 0.1
    #: over at least this share of all frequencies.
    least_stop_band: float = 0.05
    #: Rows are reweighted if shared shocks multiply the variance of the lags by more than this.
    tolerated_inflation: float = 1.2
    #: The degrees of freedom of the Student t distribution that gives the weights.
    student_freedom: float = 4
    #: The highest order of the autoregression whose innovations are weighed.
    reweighting_order: int = 3
    #: The times that this autoregression and the weights are fitted in turn.
    student_rounds: int = 6
    #: With fewer channels, an average reference cannot be told from edges.
    least_referenced_channels: int = 4
    #: Channels have such a reference if their scaled sum has less than this share of their power.
    referenced_variance: float = 1e-3
    #: The deviation of the common noise that replaces the reference, relative to the channels'.
    reference_noise: float = 2

    # The order

    #: The highest order that is tried unless `max_order` is given.
    highest_order: int = 48
    #: The rows that each lag needs unless `max_order` is given.
    rows_per_lag: int = 20
    #: The chance that noise alone raises the order, in each of the two tests of a lag.
    lag_test_level: float = 0.01
    #: A lag must also hold this share of the dependence at the strongest lag.
    least_lag_share: float = 0.02

    # Edges

    #: The variances that an edge's scores may have, in units of their sampling variance.
    edge_sizes: tuple[float, ...] = (4, 12, 36, 108, 324, 972)
    #: For edges that use many lags, the factors by which the variance may fall with each lag.
    edge_decays: tuple[float, ...] = (0.15, 0.5, 0.8)
    #: The edges that are expected before any is seen. This sets how rarely noise gets an edge.
    prior_edges: float = 0.15
    #: The absent pairs that are expected before any is seen, as a share of all pairs.
    prior_absent_share: float = 0.15
    #: The rounds of EM that learn the prior.
    prior_rounds: int = 12
    #: The most sweeps of adding and removing edges in one search.
    most_sweeps: int = 25

    # Misfit

    #: A pair is faint if it has less than this share of the dependence of a typical edge.
    faint_share: float = 0.1
    #: Under misfit, an edge must have this many times the mean dependence of the faint pairs.
    misfit_multiple: float = 10
    #: Two edges in a row may leak this multiple of the product of their squared coherences.
    leak_multiple: float = 1.5
    #: A leak can be seen if its deviance is this far above the number of the pair's lags.
    visible_leak: float = 10
    #: Dependent pairs must outnumber the others by more than this to show misfit.
    misfit_majority: int = 4

    # Hidden drivers

    #: The rank penalty, over the signal-to-noise ratio of a driver that is fitted to noise.
    rank_margin: float = 1.05
    #: In the reweighted problems, every combination of the channels has at least this variance.
    least_variance: float = 0.02
    #: The solves in which any direction may become a driver.
    reweighting_rounds: int = 5
    #: The share of the rank penalty that a strong driver pays.
    driver_share: float = 0.05
    #: The share of the sparse penalty that a strong edge pays.
    edge_share: float = 0.01
    #: A pair whose deviance is this far above chance pays half of the sparse penalty.
    edge_deviance: float = 25
    #: A direction is tried as a driver if it gains this share of a driver's price.
    visible_share: float = 0.015
    #: Directions stand clear of the rest if the last gains this many times as much as the next.
    driver_gap: float = 6
    #: In these rounds, a driver gains at most about this share of what it would gain from noise at
    #: the maximum of the likelihood.
    noise_gain_share: float = 0.55
    #: A driver of d coefficients must gain this multiple of ∛d·log T more than that.
    driver_margin: float = 1.4
    #: In the criterion, the edges of a sparse graph cost this much less, so that a driver earns
    #: little by standing in for them. That is up to one for each channel, or a tenth of the pairs.
    sparse_discount: float = 8
    #: The channels that each driver needs, if it is to be told from edges.
    channels_per_driver: int = 4
    #: The values that each coefficient needs, before a model gains more lags or a second driver.
    values_per_coefficient: int = 12

    # Near ties

    #: Two candidates are a near tie if their criteria differ by this share of a driver's price.
    tie_share: float = 0.25
    #: The graph is not firm if such a tie, or 1% fewer rows, would leave less overlap than this.
    firm_overlap: float = 0.75

    # Fitting

    #: Candidates are solved to within this deviance for each channel, or more under misfit.
    search_accuracy: float = 2
    #: The chosen model is fitted to within this share of the allowance for misfit.
    misfit_accuracy: float = 0.5
    #: The weight of ‖G‖² in the deviance, which keeps a driver from merging with one channel.
    driver_ridge: float = 2
    #: The period is doubled until it is this multiple of the default, at most.
    longest_period_multiple: int = 32
    #: A shrinkage prior has at least this share of the sampling variance, so no lag is wiped out.
    least_signal: float = 0.2
    #: No coefficient lies more deviations out in its prior, so that a lone large one is kept.
    outlier_deviations: float = 3

    # Who leads

    #: The deviance by which a direction must beat the others. It stands for odds of 20 to 1.
    leader_margin: float = 6
    #: Two channels lead each other if the weaker direction is significant at this level,
    mutual_level: float = 0.01
    #: and has this share of the stronger one's gain.
    mutual_share: float = 0.25
    #: An edge is direct if its channels' effects on each other are this share of its dependence.
    direct_share: float = 0.25

    # Held-out criteria

    #: The share of the rows that `criterion="holdout"` tests on.
    held_out_share: float = 1 / 3
    #: The fewest rows in a test block.
    least_test_rows: int = 5
    #: The two ends of the path of sparse penalties, as multiples of the noise level.
    penalty_path: tuple[float, float] = (2, 0.125)


SETTINGS = Settings()
