"""The ADMM as Alpago, Zorzi and Ferrante's paper prints it (its LaTeX label is eq:ADMMrec)."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from slgm_cvx.core.arrays import Array, from_eigenpairs, positive
from slgm_cvx.core.certificate import DualPoint, feasible_dual, feasible_primal
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.completion import independent_precision, shrunken_deviation
from slgm_cvx.core.entropy import complete
from slgm_cvx.core.iteration import backtrack
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.core.workers import workers
from slgm_cvx.solvers.run import PRINTED_DUAL_ADVICE, Run

_ARMIJO = 1e-4
_HALVINGS = 60
_CHECK_EVERY = 50
BoundSearch = Callable[[Run, float], DualPoint | None]


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    """The constants of the paper's algorithm, by default those of its first experiment.

    Parameters
    ----------
    growth
        α, by which the ADMM's penalty parameter ρ is multiplied at each iteration.
    initial_step
        The first ρ, which the paper does not give.
    max_step
        ρ_max, at which ρ stops growing.
    absolute_tol, relative_tol
        The stopping rule's ε_abs and ε_rel.
    """

    growth: float = 1.007
    initial_step: float = 0.1
    max_step: float = 1e4
    absolute_tol: float = 1e-5
    relative_tol: float = 1e-4

    def __post_init__(self) -> None:
        for field in fields(self):
            positive(getattr(self, field.name), field.name)
        if self.growth <= 1:
            raise ValueError(f"growth must exceed 1, not {self.growth}")
        if self.initial_step > self.max_step:
            raise ValueError("initial_step must not exceed max_step")


@dataclass(frozen=True)
class Residuals:
    """The primal and dual residuals of the paper's stopping rule, each with its tolerance."""

    primal: float
    primal_tol: float
    dual: float
    dual_tol: float

    @property
    def are_small(self) -> bool:
        return self.primal <= self.primal_tol and self.dual <= self.dual_tol


class Recursion:
    """ADMM on: minimise −logdet(R + Z) over Z in 𝒵, with P = b·I + band(Z) and P ⪰ 0.

        Z ← proj_𝒵(Z − t ∇I(Z))               one step, with t by Armijo's rule
        P ← proj_⪰0(M/ρ + b·I + band(Z))
        M ← M − ρ (P − b·I − band(Z))

    R has the sample autocovariances, band(·) keeps lags 0..n, 𝒵 is the set that the sparse penalty
    allows, and I(Z) is the augmented Lagrangian. The rank penalty's weight W generalises b·I.
    Z is held as `covariance` = R + Z and `deviation` = band(Z).
    """

    def __init__(self, form: StandardForm, covariance: Array, settings: PaperSettings) -> None:
        self._form, self._grid, self._settings = form, form.grid, settings
        self.covariance = covariance
        self.deviation = self._projected(form.grid.band(covariance) - form.lags)
        self._logdet = form.grid.mean_logdet(covariance)
        # Without L, the constraint P ⪰ 0 is dropped, so b·I makes no difference.
        self._shift = form.grid.symbol(form.rank_weight) if form.has_low_rank else 0.0
        self._copy = self._previous = self.banded_multiplier
        self._multiplier = np.zeros_like(covariance)
        self._rho, self._length = settings.initial_step, 1.0

    @property
    def banded_multiplier(self) -> Array:
        """b·I + band(Z) at each frequency, which the paper takes as the multiplier V of L ⪰ 0."""
        return self._grid.symbol(self.deviation) + self._shift

    def advance(self) -> bool:
        """One iteration. Returns whether the paper's stopping rule holds."""
        settings, rho = self._settings, self._rho
        self._gradient_step()
        target, self._previous = self.banded_multiplier, self._copy
        self._copy = self._multiplier / rho + target
        if self._form.has_low_rank:
            values, vectors = np.linalg.eigh(self._copy)
            self._copy = from_eigenpairs(np.maximum(values, 0), vectors)
        self._multiplier = self._multiplier - rho * (self._copy - target)
        self._rho = min(settings.growth * rho, settings.max_step)
        return rho == settings.max_step and self.residuals().are_small

    def primal(self) -> tuple[Array, Array]:
        """The sparse part S and the low-rank part L, which the paper does not recover.

        Stationarity in Z reads (R + Z)⁻¹ = S − L, with L = −band(M) and S normal to 𝒵.
        """
        low_rank = -self._grid.band(self._multiplier)
        dense = self._grid.band(np.linalg.inv(self.covariance)) + low_rank
        # What the projection removes is normal to 𝒵, and exactly zero on the pairs inside it.
        pushed = self.deviation + dense
        pushed[0] = (pushed[0] + pushed[0].T) / 2
        return pushed - self._projected(pushed), low_rank

    def _gradient_step(self) -> None:
        grid, rho = self._grid, self._rho
        # The part of ∇I that does not come from the log det; it is banded.
        pull = grid.band(self._multiplier + rho * (self.banded_multiplier - self._copy))
        precision = grid.hermitian(np.linalg.inv(self.covariance))
        precision_band = grid.band(precision)
        outside = precision - grid.symbol(precision_band)
        outside_size = self._mean_square(outside)
        gradient = pull - precision_band
        rounding = 1e-15 * (self._form.channels + abs(self._logdet))

        def attempt(size: float) -> tuple[Array, Array, float, float] | None:
            # The paper gives no first trial for t. Twice the last one saves most of the search.
            length = 2 * self._length * size
            deviation = self._projected(self.deviation - length * gradient)
            change = deviation - self.deviation
            covariance = self.covariance + length * outside + grid.symbol(change)
            logdet = grid.mean_logdet(covariance)
            rise = self._logdet - logdet + inner(pull + rho / 2 * change, change)
            enough = _ARMIJO * (inner(gradient, change) - length * outside_size) + rounding
            return (covariance, deviation, logdet, min(length, 1e6)) if rise <= enough else None

        if found := backtrack(attempt, _HALVINGS):
            self.covariance, self.deviation, self._logdet, self._length = found

    def _projected(self, deviation: Array) -> Array:
        pairs = self._form.pairs
        return pairs.scatter(pairs.project(pairs.gather(deviation), self._form.radii))

    def residuals(self) -> Residuals:
        """Those of the paper's stopping rule, in the Frobenius norm of the mN × mN matrices.

        The printed dual residual has the part of M outside the band in it, which does not vanish
        at the optimum. The one derived from the Z step, ρ·band(P − P_previous), is used instead.
        """
        form, grid, settings = self._form, self._grid, self._settings
        target = self.banded_multiplier

        def norm(symbol: Array) -> float:
            return float(np.sqrt(form.problem.period * self._mean_square(symbol)))

        floor = form.channels * form.problem.period * settings.absolute_tol
        shift = target - grid.symbol(self.deviation)
        sizes = map(norm, (shift, self.covariance - grid.symbol(form.lags), self._copy))
        dual_residual = self._rho * grid.symbol(grid.band(self._copy - self._previous))
        return Residuals(
            norm(self._copy - target),
            floor + settings.relative_tol * max(sizes),
            norm(dual_residual),
            floor + settings.relative_tol * norm(self._multiplier),
        )

    def _mean_square(self, symbol: Array) -> float:
        return float(self._grid.weights @ (np.abs(symbol) ** 2).sum(axis=(1, 2)))


def solve_paper(run: Run, settings: PaperSettings, first_bound: BoundSearch) -> Solution:
    form, printed = run.form, -np.inf
    # One BLAS thread is the fastest for batches of small matrices.
    with workers(1):
        start = feasible_start(run, first_bound)
        if start is not None:
            recursion = Recursion(form, start, settings)
        stopped = start is None
        while not stopped and not run.status:
            stopped = recursion.advance()
            run.iterations += 1
            if stopped or run.status or run.iterations % _CHECK_EVERY == 0:
                # V is banded here, so the point is feasible for the paper's dual and the true dual.
                dual = feasible_dual(
                    form, recursion.covariance, recursion.banded_multiplier, recursion.deviation
                )
                printed = max(printed, dual.objective + form.offset) if dual else printed
                run.keep(dual)
                # The latest S and L are the algorithm's answer, even if earlier ones scored better.
                run.keep(feasible_primal(form, *recursion.primal()), even_if_worse=True)
                run.record()
        advice = "No feasible start was found." if start is None else PRINTED_DUAL_ADVICE
        return replace(run.finish(advice), printed_objective=printed)


def feasible_start(run: Run, first_bound: BoundSearch) -> Array | None:
    """R + Z ≻ 0 with Z in 𝒵. The paper's Z = 0 will do only if R(θ) is positive definite."""
    form, grid = run.form, run.form.grid
    if run.status is Status.UNBOUNDED:
        return None
    if grid.mean_logdet(sample := grid.symbol(form.lags)) > -np.inf:
        return sample
    for lags in (form.lags, form.lags + shrunken_deviation(form)):
        covariance = complete(grid, lags, independent_precision(form), lambda _: bool(run.status))
        covariance = grid.hermitian(covariance + grid.symbol(lags - grid.band(covariance)))
        if grid.mean_logdet(covariance) > -np.inf:
            return covariance
    bound = first_bound(run, run.time_limit)
    return bound.covariance if bound else None
