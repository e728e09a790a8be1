"""A user's added CVXPY penalties and constraints, as functions of the sparse S and low-rank L."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.conic.atoms import AtomError, Jacobians, atom_name, value_of
from slgm_cvx.solvers.conic.symbols import Expression

_MOVE = 1e-6
_RANDOM_MOVES = 8
_INSIDE = 1e-9


class RefusalError(ValueError):
    """An extension cannot be certified, at all or at one point."""


@dataclass(frozen=True)
class Tangent:
    """An expression's entries at a point, and their subgradients, with one row for each entry."""

    values: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Statement:
    """A primal model at its parameters' present values.

    Attributes
    ----------
    variables
        The CVXPY variables for S and then L at each lag, with constants if the model has no L.
    terms, sparse_term, constraints
        Its likelihood and rank terms, its sparse term, which a user may omit, and its constraints.
    values
        The solver's primal S and L and dual Σ, V and Z, for the rescaled channels, or None.
    """

    form: StandardForm
    variables: list[Expression]
    terms: list[Expression]
    sparse_term: Expression
    constraints: Sequence[Any]
    values: tuple[Array, ...] | None


class CustomTerms:
    """The penalties and constraints that `program` has beyond those of the `statements`.

    A point is one flat vector. `parts` splits it into each model's S and L at lags 0..n, of shape
    (2, n+1, m, m).

    Attributes
    ----------
    forms
        Each model's problem, with no sparse penalty if the program has replaced that term.
    penalties
        The convex terms of the objective.
    equalities, inequalities
        Each is an expression that must be zero, or at most zero, with the solver's multiplier.
    """

    def __init__(self, program: cp.Problem, statements: Sequence[Statement]) -> None:
        variables = [variable for one in statements for variable in one.variables]
        constraints = [constraint for one in statements for constraint in one.constraints]
        self._variables, self._jacobians = variables, Jacobians(variables)
        self.penalties, self.forms = _added_terms(program, statements)
        own, present = ({one.id for one in group} for group in (constraints, program.constraints))
        if not own <= present:
            raise _refusal("it lacks some of the model's own constraints")
        self.equalities: list[tuple[Expression, Array]] = []
        self.inequalities: list[tuple[Expression, Array]] = []
        added = [one for one in program.constraints if one.id not in own]
        known = {one.id for one in variables if isinstance(one, cp.Variable)}
        for part in (*self.penalties, *added):
            if any(variable.id not in known for variable in part.variables()):
                raise _refusal("it has variables of its own; state it in S and L alone")
            if any(leaf.is_complex() for leaf in part.constants() + part.parameters()):
                raise _refusal("it has complex numbers; state it in real and imaginary parts")
            if _has_indicator(part):
                raise _refusal("it has an indicator; state its constraints as constraints")
            if not part.is_dcp():
                raise _refusal("it is not convex by CVXPY's rules")
        for constraint in added:
            self._add(constraint)
        expressions = self.penalties + [constraint.expr for constraint in added]
        self._domain = [one for expression in expressions for one in self._domain_of(expression)]
        # Add the atoms' domains, with zero multipliers so that only the upper bound enforces them.
        self.inequalities += [
            (one.expr + _INSIDE, np.zeros(one.size))
            for one in self._domain
            if isinstance(one, cp.constraints.Inequality) and one.is_dcp()
        ]

    def _domain_of(self, expression: Expression) -> list[Any]:
        """The domain constraints of the expression's atoms, which CVXPY imposes implicitly."""
        domain = [one for one in expression.domain if one.variables()]
        equalities = [one for one in domain if isinstance(one, cp.constraints.Equality)]
        if any(np.abs(self._slopes(one.expr)).max(initial=0) > 1e-12 for one in equalities):
            raise _refusal(f"the argument of {_atom_names(expression)} is not always symmetric")
        return [one for one in domain if not isinstance(one, cp.constraints.Equality)]

    def _add(self, constraint: Any) -> None:
        kinds = cp.constraints
        if not isinstance(constraint, kinds.Equality | kinds.Inequality):
            name = type(constraint).__name__
            raise _refusal(f"it has a {name} constraint, and only ==, <= and >= are understood")
        if constraint.dual_value is None:
            raise ValueError("the program has no multipliers: solve it first")
        multiplier = np.ravel(constraint.dual_value, order="F")
        if isinstance(constraint, kinds.Equality):
            self.equalities.append((constraint.expr, multiplier))
        else:
            self.inequalities.append((constraint.expr, np.maximum(multiplier, 0)))

    def parts(self, points: Array) -> list[Array]:
        """Views of the last axis, one for each model."""
        ends = np.cumsum([2 * form.lags.size for form in self.forms])
        pieces = zip(np.split(points, ends[:-1], axis=-1), self.forms, strict=True)
        return [one.reshape(*points.shape[:-1], 2, *form.lags.shape) for one, form in pieces]

    def symmetric(self, points: Array) -> Array:
        """With each S_0 and L_0 made symmetric, in place."""
        for part in self.parts(points):
            part[..., 0, :, :] = (part[..., 0, :, :] + part[..., 0, :, :].mT) / 2
        return points

    def _blocks(self, point: Array) -> Iterator[tuple[Expression, Array]]:
        blocks = (block for part in self.parts(point) for side in part for block in side)
        return zip(self._variables, blocks, strict=True)

    @contextmanager
    def at(self, point: Array) -> Iterator[None]:
        """Within the block, CVXPY's expressions have their values at `point`."""
        pairs = self._blocks(point)
        blocks = [(one, block, one.value) for one, block in pairs if isinstance(one, cp.Variable)]
        try:
            for variable, block, _ in blocks:
                variable.value = block
            yield
        finally:
            for variable, _, before in blocks:
                variable.value = before

    def is_defined_at(self, point: Array) -> bool:
        """Outside its domain, an atom such as `inv_pos` still has a value, but a false one."""
        with self.at(point):
            return _violation(self._domain) <= 0

    def check_tangents(self, point: Array) -> None:
        """Refuse the extension if a tangent at `point` rises above its expression's own values.

        The gradients of atoms come from CVXPY, and a wrong one would give a false bound.
        Each entry is perturbed alone, since a kink in one would hide a wrong slope in another.
        Random perturbations of all entries test the kinks that involve several.
        """
        rng = np.random.default_rng(0)
        weighted = [(term, np.ones(1)) for term in self.penalties]
        for expression, weights in weighted + self.equalities + self.inequalities:
            if not weights.any():
                continue
            with self.at(point):
                tangent, domain = self.tangent(expression), self._domain_of(expression)
                used = {id(variable) for variable in expression.variables()}
                sizes = np.abs(tangent.slopes) @ (np.abs(point) + _MOVE)
                # The last term allows for cancellation. Once weighted, it is only 1e-14.
                rounding = 1e-13 * (np.abs(tangent.values) + sizes + 0.1 / np.abs(weights))
                for move in self._moves(used, rng):
                    for side in (move, -move):
                        self._assign(point + side, used)
                        line = tangent.values + tangent.slopes @ side
                        if _violation(domain) <= 0 and _falls_below(expression, line - rounding):
                            names = _atom_names(expression)
                            raise _refusal(f"CVXPY's gradient of {names} is wrong")

    def _moves(self, used: set[int], rng: np.random.Generator) -> Iterator[Array]:
        """Small changes of a point: each entry of the `used` variables alone, and then all."""
        is_used = np.concatenate([np.full(one.size, id(one) in used) for one in self._variables])
        for index in np.flatnonzero(is_used):
            yield self.symmetric(_MOVE * (np.arange(len(is_used)) == index))
        for _ in range(_RANDOM_MOVES):
            yield self.symmetric(_MOVE * rng.standard_normal(len(is_used)))

    def _assign(self, point: Array, used: set[int]) -> None:
        for variable, block in self._blocks(point):
            if id(variable) in used:
                variable.save_value(block)

    def tangent(self, expression: Expression) -> Tangent:
        """At the present values. Slopes are symmetric in S_0 and L_0, as points are."""
        try:
            return Tangent(np.ravel(value_of(expression), order="F"), self._slopes(expression))
        except AtomError as error:
            edge = _violation(self._domain_of(expression)) > -_MOVE
            where = f", which is at the edge of the domain of {_atom_names(expression)}"
            raise _refusal(f"{error}{where if edge else ''}") from None

    def _slopes(self, expression: Expression) -> Array:
        slopes = self._jacobians.of(expression).toarray(order="C")
        for part in self.parts(slopes):  # CVXPY flattens matrices column by column
            part[:] = part.mT.copy()
        return self.symmetric(slopes)


def _added_terms(
    program: cp.Problem, statements: Sequence[Statement]
) -> tuple[list[Expression], list[StandardForm]]:
    terms, forms = _summands(program.objective.expr), []

    def is_taken(term: Expression) -> bool:
        place = next((index for index, one in enumerate(terms) if one is term), None)
        return place is not None and terms.pop(place) is term

    for one in statements:
        needed = [summand for term in one.terms for summand in _summands(term)]
        if not (isinstance(program.objective, cp.Minimize) and all(map(is_taken, needed))):
            raise _refusal(
                "it does not minimise the model's objective plus a penalty; of the objective's "
                "terms, only sparse_term can be left out or scaled"
            )
        problem = one.form.problem
        free = replace(problem, sparse_penalty=np.where(one.form.allowed, 0, np.inf))
        forms.append(one.form if is_taken(one.sparse_term) else StandardForm(free))
    return terms, forms


def _summands(expression: Expression) -> list[Expression]:
    if not isinstance(expression, AddExpression):
        return [expression]
    return [term for part in expression.args for term in _summands(part)]


def _atom_names(expression: Expression) -> str:
    atoms = [atom for atom in expression.atoms() if not issubclass(atom, AffAtom)]
    return " or ".join(sorted(map(atom_name, atoms or expression.atoms())))


def _has_indicator(part: Any) -> bool:
    return isinstance(part, cp.transforms.indicator) or any(map(_has_indicator, part.args))


def _falls_below(expression: Expression, line: Array) -> bool:
    return not (np.ravel(value_of(expression), order="F") >= line).all()


def _violation(domain: Sequence[Any]) -> float:
    """How far the present values are outside these constraints; negative if well inside."""
    worst = -np.inf
    for constraint in domain:
        if isinstance(constraint, cp.constraints.Inequality):
            worst = max(worst, value_of(constraint.expr).max(initial=-np.inf))
        elif isinstance(constraint, cp.constraints.PSD):
            worst = max(worst, -np.linalg.eigvalsh(value_of(constraint.expr)).min())
    return float(worst)


def _refusal(reason: str) -> RefusalError:
    return RefusalError(f"this extension cannot be certified: {reason}")
