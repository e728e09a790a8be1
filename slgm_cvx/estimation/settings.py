"""The estimator's constants. docs/selection.md has the rule that they belong to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Every tuning constant of the fit. Users set none of them; theirs are in `Options`."""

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
    #: The Dickey–Fuller statistic T(1 − r) that a random walk exceeds once in twenty.
    random_walk_statistic: float = 14
    #: The one that it exceeds once in a hundred after a line is taken from it.
    detrended_walk_statistic: float = 29

    # Corrections

    #: The fewest rows in a trial from which a filter can be recognised.
    least_rows_for_band: int = 64
    #: A stop band has less than this share of the whitened power of the pass band,
    stop_band_level: float = 0.1
    #: over at least this share of all frequencies.
    least_stop_band: float = 0.05
    #: The pass band ends where the whitened power falls below this share.
    band_edge: float = 0.6
    #: Rows are reweighted if shared shocks multiply the variance of the lags by more than this.
    tolerated_inflation: float = 1.2
    #: The degrees of freedom of the Student t distribution that gives the weights.
    student_freedom: float = 4
    #: The highest order of the autoregression whose innovations are weighed.
    reweighting_order: int = 3
    #: The times that this autoregression and the weights are fitted in turn.
    reweighting_rounds: int = 6
    #: With more outlying rows than this, they are heavy tails and not spikes to name.
    most_named_spikes: int = 8
    #: With fewer channels, an average reference cannot be told from edges.
    least_referenced_channels: int = 4
    #: Channels have such a reference if their scaled sum has less than this share of their power.
    referenced_variance: float = 1e-3
    #: The deviation of the common noise that replaces the reference, relative to the channels'.
    reference_noise: float = 2
    #: The highest order of the autoregression that describes the channels' coherence in a band.
    highest_band_order: int = 48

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
    #: The first guess at the edges' shapes, sizes and signs weighs as much as this many edges.
    prior_weight: float = 1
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

    #: A driver of d coefficients must gain this multiple of ∛d·log T more than noise would.
    driver_margin: float = 0.6
    #: With more than this share, it is nearly complete.
    nearly_complete: float = 2 / 3
    #: The most times that edges and drivers are fitted in turn, for one number of drivers.
    most_alternations: int = 4
    #: They are settled once the search changes no more than this share of the edges.
    settled_share: float = 0.1
    #: About what an edge must gain, beyond the number of its lags.
    usual_edge_price: float = 8
    #: The channels that each driver needs, if it is to be told from edges.
    channels_per_driver: int = 4
    #: This many drivers may be tried even with fewer channels.
    drivers_always_tried: int = 3
    #: The values that each coefficient needs, before a model gains more lags or a second driver.
    values_per_coefficient: int = 12
    #: What each further coefficient of a lengthened model must gain; by chance it gains 1.
    lag_price: float = 1.5
    #: A further driver must beat longer drivers by this share of its price.
    preference_for_lags: float = 0.5
    #: With at most this many channels for each driver, drivers and edges trade places easily.
    #: The search then also tries twice the order, and a fresh start without the weak edges.
    few_channels_per_driver: int = 20
    #: A weak edge has less than this share of the deviance of a typical edge.
    weak_edge_share: float = 1 / 3
    #: A driver is strong if it gains this multiple of its price.
    strong_driver: float = 2
    #: A weak driver collects this multiple of its even share of the dependence that a model leaves.
    dispersion_multiple: float = 3
    #: That dependence is taken at a lower confidence bound, which fails with this chance.
    dispersion_level: float = 0.05
    #: The most by which that raises its price. Beyond this, further drivers are the likely cause.
    most_surcharge: float = 0.5
    #: Where it is significant at this level, only the first driver may be weak.
    clear_misfit_level: float = 0.001
    #: A graph with more than this share of all pairs, and more edges than channels, is dense.
    dense_share: float = 1 / 8
    #: With less than this share of the strongest driver's gain, a driver may be its echo.
    faint_driver_share: float = 0.05

    # Fitting

    #: Candidates are fitted to within this deviance for each channel, plus this share of what a
    #: driver pays for misfit.
    search_accuracy: float = 0.05
    #: The chosen model is fitted to within this share of the allowance for misfit.
    misfit_accuracy: float = 0.5
    #: The weight of ‖G‖² in the deviance, which keeps a driver from merging with one channel.
    driver_ridge: float = 2
    #: The most iterations of one fit.
    most_iterations: int = 2000
    #: The steps that L-BFGS remembers.
    quasi_newton_memory: int = 20
    #: The most times that its line search halves a step.
    most_halvings: int = 40
    #: With coefficients this large, on standardised data, the likelihood has no maximum.
    runaway_size: float = 1e9
    #: A spectrum is stiff if a channel's variance is this many times what the others leave of it.
    stiff_inflation: float = 4
    #: Otherwise the Fisher information is factored only after iterations that cost this many times
    #: as much.
    cheap_factorings: int = 5
    #: The fewest iterations between two factorings.
    least_factoring_interval: int = 6
    #: The most memory for the Fisher information. Larger models do without it.
    most_information_bytes: float = 1e9
    #: The share by which its diagonal is raised at first.
    first_damping: float = 1e-4
    #: The period is doubled until it is this multiple of the default, at most.
    longest_period_multiple: int = 32
    #: A shrinkage prior has at least this share of the sampling variance, so no lag is wiped out.
    least_signal: float = 0.2
    #: No coefficient lies more deviations out in its prior, so that a lone large one is kept.
    outlier_deviations: float = 3

    # Long fits

    #: Off a terminal, the seconds before the first line of progress, and the least between two.
    progress_seconds: float = 10
    #: A default fit takes about this long for each m³ at each frequency.
    seconds_per_operation: float = 1.1e-7
    #: A resample takes about this share of the time of a default fit.
    resample_effort: float = 0.05
    #: The order that the first forecast of the time assumes, before the order is chosen.
    usual_order: int = 2

    # The certified solution

    #: An edge pays at most this share of the noise-level penalty.
    edge_penalty_share: float = 1 / 3
    #: The most times that penalties are lowered to bring back an edge or a driver.
    most_trials: int = 8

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
