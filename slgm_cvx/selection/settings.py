"""The settings of model selection, whose rule is in docs/fit.md. A gain is a drop in deviance."""

from dataclasses import dataclass, field

from slgm_cvx.core.arrays import Array
from slgm_cvx.refit.settings import RefitSettings

CRITERIA = ("auto", "holdout", "cv")


@dataclass(frozen=True)
class SolverSettings:
    """The solver's options. Unless it is given, `period`, the number of frequencies, may grow."""

    method: str = "admm"
    tol: float = 1e-5
    max_iter: int | None = None
    time_limit: float | None = None
    period: int | None = None


@dataclass(frozen=True)
class EdgeSettings:
    """The prior of an edge, and the threshold for misspecification."""

    #: The prior variances of an edge's signal, in units of the sampling variance of its z-scores.
    edge_sizes: tuple[float, ...] = (4, 12, 36, 108, 324, 972)
    #: For edges that use many lags, the factors by which the variance may fall with each lag.
    edge_decays: tuple[float, ...] = (0.15, 0.5, 0.8)
    #: The pseudo-count of edges in the prior odds. This sets how rarely noise gets an edge.
    prior_edges: float = 0.15
    #: The pseudo-count of non-edges in the prior odds, as a share of all pairs.
    prior_absent_share: float = 0.15
    #: The rounds of EM that learn the prior.
    prior_rounds: int = 12
    #: At least this many pairs get their own posterior odds. The weakest of any more are binned.
    exact_pairs: int = 5000
    #: The most sweeps of adding and removing edges in one search.
    most_sweeps: int = 25
    #: A pair is faint if it has less than this share of the dependence of a typical edge.
    faint_share: float = 0.15
    #: The threshold's part for all pairs is at most this times the faint pairs' mean dependence.
    background_multiple: float = 10
    #: A path of two edges may leak to its ends this multiple of its squared coherences' product.
    leak_multiple: float = 2
    #: The threshold is halved if this share of faint, or of most leaky, pairs are probable edges.
    misspecified_share: float = 1 / 3
    #: The pseudo-count of non-edges that is added to the denominator of that share.
    assumed_pairs: float = 12


@dataclass(frozen=True)
class DriverSettings:
    """The reweighted fits of S − L. A direction is an eigenvector of L, and a possible driver."""

    #: The rank penalty, as a multiple of the signal-to-noise ratio of a direction it must remove.
    #: That direction vanishes only if this exceeds 1.
    rank_margin: float = 1.05
    #: In the reweighted problems, every combination of the channels has at least this variance.
    least_variance: float = 0.02
    #: The most rounds of reweighting in the first fit, which has no limit on the number of drivers.
    reweighting_rounds: int = 5
    #: They end sooner if no gain changes by more than this share of itself plus `visible_gain`.
    settled_change: float = 0.03
    #: The share of the rank penalty that a strong driver gets.
    driver_share: float = 0.05
    #: The share of the sparse penalty that a strong edge gets.
    edge_share: float = 0.01
    #: A pair whose deviance is this far above chance gets half of the sparse penalty.
    edge_deviance: float = 25
    #: A direction is tried as a driver if it gains this share of what a driver gains from noise.
    visible_gain: float = 0.015
    #: The sorted gains of the directions have a gap where one is this many times the next.
    driver_gap: float = 6
    #: A driver of d coefficients must gain this multiple of ∛d·log T more than one fitted to noise.
    driver_margin: float = 3
    #: In the criterion, each channel is expected to have this many neighbours,
    expected_neighbours: float = 1.5
    #: but each pair has at least this prior probability of being an edge.
    least_edge_chance: float = 0.09
    #: The data values needed per coefficient before a model may get more lags or a second driver.
    values_per_coefficient: int = 12
    #: Candidates are solved to within this deviance for each channel, or more if misspecified.
    search_accuracy: float = 2


@dataclass(frozen=True)
class StudySettings:
    """How the subjects of a study are compared."""

    #: Up to the first number of subjects, their rows are simply pooled. From the second on, the
    #: variance between subjects counts in full.
    subjects: tuple[float, float] = (3, 8)
    #: The square of an edge must exceed this multiple of the typical variance between subjects.
    #: It then has the same sign in about seven of eight.
    least_consistency: float = 1.35
    #: That condition applies only if the subjects have at least this many rows on average.
    least_rows: int = 12
    #: The subjects in one task. It is fixed, so that the workers do not affect the result.
    subjects_per_task: int = 8


@dataclass(frozen=True, eq=False)
class SelectionSettings:
    """The fields up to `block_length` are the estimator's parameters. None means automatic."""

    order: int | None = None
    max_order: int | None = None
    sparse_penalty: float | Array | None = None
    rank_penalty: float | None = None
    n_latent: int | None = None
    fdr: float | None = None
    criterion: str = "auto"
    n_penalties: int = 5
    n_folds: int = 5
    n_bootstrap: int = 0
    block_length: int | None = None
    #: The fewest drivers that a candidate may have.
    least_latent: int = 0

    solver: SolverSettings = field(default_factory=SolverSettings)
    edges: EdgeSettings = field(default_factory=EdgeSettings)
    drivers: DriverSettings = field(default_factory=DriverSettings)
    study: StudySettings = field(default_factory=StudySettings)
    refit: RefitSettings = field(default_factory=RefitSettings)

    #: The highest order that is tried unless `max_order` is given.
    highest_order: int = 48
    #: Unless `max_order` is given, the order is at most the number of rows divided by this.
    rows_per_lag: int = 20
    #: The chance that noise alone raises the order, in each of the two tests of a lag.
    lag_test_level: float = 0.01
    #: A lag must also hold this share of the dependence at the strongest lag.
    least_lag_share: float = 0.02
    #: Two candidates are a near tie if their criteria differ by this share of a driver's penalty.
    tie_share: float = 0.15
    #: The graph is not stable if its Jaccard index with a tie's, or with 1% fewer rows, is lower.
    stable_overlap: float = 0.75
    #: The share of the rows that `criterion="holdout"` tests on.
    held_out_share: float = 1 / 3
    #: The fewest rows in a test block.
    least_test_rows: int = 5
    #: The two ends of the path of sparse penalties, as multiples of the noise level.
    penalty_path: tuple[float, float] = (2, 0.125)

    @property
    def fixed_latent(self) -> int | None:
        """The number of drivers, if the user fixed it or forbade them."""
        return 0 if self.rank_penalty == float("inf") else self.n_latent
