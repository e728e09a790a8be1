"""The constants of the paper's algorithm, and its stopping rule."""

from dataclasses import dataclass, fields

from slgm_cvx.core.arrays import positive


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    """The constants of the paper's algorithm, by default those of its first experiment.

    Parameters
    ----------
    growth
        α, by which ρ is multiplied at each iteration.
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
    """The two residuals of eq:stopcrit, each with its tolerance."""

    primal: float
    primal_tol: float
    dual: float
    dual_tol: float

    @property
    def are_small(self) -> bool:
        return self.primal <= self.primal_tol and self.dual <= self.dual_tol
