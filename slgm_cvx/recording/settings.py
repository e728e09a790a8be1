"""The steps and the thresholds of a recording's preparation. docs/preparation.md has the rules."""

from dataclasses import dataclass, field

from slgm_cvx.core.messages import Message, Remedy

#: In the order in which they are considered. docs/preparation.md describes each.
STEPS = (
    *("counters", "codes", "constants", "outages", "held", "interpolated", "shares", "growth"),
    *("copies", "scales", "ends", "jumps", "outliers", "skew", "trend", "drift", "cycles"),
    *("response", "reference", "band", "shocks"),
)
#: The fewest rows, and the fewest present values of a channel, that can be fitted.
LEAST_ROWS = 3


@dataclass(frozen=True)
class Step:
    """A preprocessing step that was taken, the channels that needed it, and a message about it."""

    name: str
    channels: list[str | int]
    description: str


@dataclass
class StepLog:
    """The steps that are `disabled`, and those that have been `taken` so far."""

    disabled: tuple[str, ...] = ()
    taken: list[Step] = field(default_factory=list)

    def allows(self, name: str) -> bool:
        return name not in self.disabled

    def add(self, name: str, channels: list[str | int], description: str) -> None:
        self.taken.append(Step(name, channels, description))

    def messages(self) -> list[str]:
        return [
            Message(
                f"{step.description}; ",
                Remedy("disable", [*self.disabled, step.name]),
                " turns this off",
            )
            for step in self.taken
        ]


@dataclass(frozen=True)
class DamageSettings:
    """Thresholds for detecting damage: outages, held values, outliers and jumps in level."""

    #: The fewest rows in which damage is looked for.
    least_rows: int = 50
    #: About the chance that a test finds damage in a clean Gaussian recording.
    level: float = 1e-3
    #: Zero or repeated rows are no outage if they make up this share of all rows, or more.
    most_damaged: float = 0.45
    #: A channel that repeats itself, or is 0, more often than this gives no evidence of an outage.
    chance_repeats: float = 0.2
    #: The fewest repeats that make a single channel stuck.
    least_stuck: int = 8
    #: The fewest rows between two jumps in level, and the most jumps in a trial.
    least_run: int = 24
    most_jumps: int = 20
    #: The share of a jump that must show between the means of the four rows before and after it.
    abrupt_share: float = 0.6


@dataclass(frozen=True)
class ScaleSettings:
    """When channels are transformed."""

    #: The fewest values from which a transformation is chosen.
    least_rows: int = 40
    #: The chance that some channel without growth is found to grow.
    level: float = 1e-3
    #: A channel varies in proportion to its level if logarithms lower its deviance by this much.
    least_log_gain: float = 20
    #: If one does, others get logarithms too, unless their deviance rises by this much per row.
    log_tolerance: float = 0.1
    #: Normal scores must keep this share of the deviance that linear dependence explains.
    least_dependence_kept: float = 0.9


@dataclass(frozen=True)
class MeanSettings:
    """The terms that the mean may have, and their penalties."""

    #: The fewest rows for any term, and the least mean per subject for a trend, drift or cycle.
    least_rows: int = 40
    #: The level of the χ² quantile in a term's penalty, before it is divided by the number of rows.
    level: float = 1e-3
    #: The extra penalty for each coefficient of a trend or drift, which a random walk mimics.
    slow_surcharge: float = 2
    #: The highest order of the autoregression that models a channel's residuals.
    highest_order: int = 32
    #: The most terms that are added.
    most_terms: int = 8
    #: The numbers of cosines that are tried for the drift of the subject with the most rows,
    drift_sizes: tuple[int, ...] = (2, 4, 8, 16, 32)
    #: and the shortest period that counts as drift.
    shortest_drift: float = 50
    #: The fewest repeats of a cycle, its most harmonics, and the longest integer period tried.
    least_cycles: int = 2
    most_harmonics: int = 100
    longest_whole_cycle: int = 400


@dataclass(frozen=True)
class PreparationSettings:
    """The first three fields come from the estimator's parameters. `band` is in cycles per step."""

    whiten: bool = True
    disabled: tuple[str, ...] = ()
    band: tuple[float, float] | None = None
    #: Whether the model may have drivers, without which an average reference cannot be corrected.
    allows_drivers: bool = True
    damage: DamageSettings = field(default_factory=DamageSettings)
    scale: ScaleSettings = field(default_factory=ScaleSettings)
    mean: MeanSettings = field(default_factory=MeanSettings)

    #: The highest order of a channel's whitening filter.
    highest_filter_order: int = 32
    #: The rows that a trial needs for each lag of that filter, since each lag drops one row.
    rows_per_tap: int = 10
    #: If the median R² of the channels' filters is below this, only coloured channels are filtered.
    #: Filters that remove so little would only raise the order that the model needs.
    nearly_white_share: float = 0.1
    #: A channel whose past explains this share of its variance is strongly coloured.
    coloured_share: float = 0.5
    #: The highest order of the unrestricted VARs that assess the filters and impute missing values.
    highest_working_order: int = 8
    #: The rows that such an autoregression needs for each coefficient of an equation.
    rows_per_coefficient: int = 3
    #: The observed values that EM needs, in the most complete channel, for each such coefficient.
    rows_per_working_coefficient: int = 8
    #: The most rounds of EM, and the most if channels are nearly collinear.
    em_rounds: int = 8
    most_em_rounds: int = 30
    #: Autocovariances get a bias correction if the typical trial has at most this many rows.
    short_trial: int = 60
    #: In that correction, the prior variances of a lag's cross-lag coefficients add up to this.
    cross_lag_variance: float = 0.6
    #: The highest order of the VAR that is used for that correction, and to compare subjects.
    highest_study_order: int = 4
    #: The fewest rows that the median subject needs for each to get its own standard deviation.
    least_rows_for_scale: int = 20
    #: Standardised channels are collinear if a combination of them has less variance than this.
    collinear_variance: float = 1e-5
    #: The variance of white noise added if channels are collinear, so the likelihood is bounded.
    noise_floor: float = 1e-3

    #: The fewest rows that the longest trial needs for a stop band to be detected.
    least_rows_for_band: int = 64
    #: A stop band has less than this share of the whitened power of the pass band,
    stop_band_level: float = 0.1
    #: over at least this share of all frequencies.
    least_stop_band: float = 0.05
    #: Rows are reweighted if shared shocks inflate the covariances' variance by over this factor.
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
    #: The standard deviation of the noise added along a removed direction, over the channels'.
    reference_noise: float = 2
