"""The search: up a ladder of orders, along each penalty, and among the orders in between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.refit.structure import Structure, independent
from slgm_cvx.estimation.selection.evidence import Evidence
from slgm_cvx.estimation.selection.held_out import splits
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.orders import ladder, next_unexplained_lag
from slgm_cvx.estimation.selection.refinement import Refined, cleaned, refined, reordered
from slgm_cvx.estimation.selection.sample import Sample
from slgm_cvx.estimation.selection.screening import Setting, path

# The ladder is left after this many rungs without a gain, unless the residuals point further.
_PATIENCE = 2
# A model of this many coefficients goes higher only for this share of all that it explains.
_LARGE = 800
_SLIGHT = 0.03
_POLISHING_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Candidate:
    """One setting, with its refitted model on each training sample.

    `stage` is what was varied to reach it. `held_out` is its mean loss on the test samples.
    """

    setting: Setting
    stage: str
    solutions: list[Solution]
    models: list[Refined]
    held_out: float = np.nan

    @property
    def converged(self) -> bool:
        solved = all(solution.status is Status.OPTIMAL for solution in self.solutions)
        return solved and all(model.converged for model in self.models)


@dataclass(frozen=True, eq=False)
class Selection:
    """`scores` has the criterion of each candidate, at `dispersion`. Lower is better."""

    candidates: list[Candidate]
    scores: list[float]
    dispersion: float
    winner: Candidate


def select(sample: Sample, options: Options, pool: Pool) -> Selection:
    search = _Search(sample, options, pool)
    lowest, highest = search.climb()
    search.vary_penalties()
    if options.prunes:
        search.polish()
        search.vary_order(lowest, highest)
    return search.selection()


def first_guess(solution: Solution, last: Refined | None, options: Options) -> Refined:
    """Where a refit starts: on the solution's graph, with the last model's values if any."""
    problem = solution.problem
    graph = solution.adjacency & (solution.status is not Status.UNBOUNDED)
    if last is None:
        blank = independent(problem.n_channels, problem.order, problem.period)
        return Refined(blank.on_graph(graph))
    structure = last.structure
    if options.prunes:
        # Of many new edges, nearly all would be pruned, at great cost. The m strongest are tried.
        sizes = np.triu((solution.sparse**2).sum(axis=0) * (graph & ~structure.adjacency))
        sizes /= np.outer(np.diag(solution.sparse[0]), np.diag(solution.sparse[0]))
        new = sizes > np.sort(sizes, axis=None)[-problem.n_channels - 1]
        graph = new | new.T | (structure.adjacency & (graph | (structure.order != problem.order)))
    return replace(last, structure=structure.on_graph(graph))


class _Search:
    def __init__(self, sample: Sample, options: Options, pool: Pool) -> None:
        self._sample, self._options, self._pool = sample, options, pool
        self._splits = splits(sample, options)
        self._candidates: list[Candidate] = []

    @property
    def _best(self) -> Candidate:
        return self.selection().winner

    def climb(self) -> tuple[int, int]:
        """Returns the lowest and the highest order allowed."""
        rungs = ladder(self._splits[0].training, self._options)
        idle, needed = 0, 0
        for order in rungs:
            before = self._best if self._candidates else None
            if before and not self._affords(before.models[0].structure, order):
                return rungs[0], order - 1
            self._try([Setting(order)], "order")
            best = self._best
            idle = 0 if best.setting.order == order else idle + 1
            if before and self._is_slight(before.models[0], best.models[0]):
                break
            # Under misfit, or when it adds many lags, a rung that fails is no accident.
            patience = 1 if best.models[0].misfits or order > 8 else _PATIENCE
            if idle >= patience and needed <= order < rungs[-1]:
                if not best.converged:
                    break
                sample = self._splits[0].training
                if not (
                    needed := next_unexplained_lag(best.models[0], sample, order, rungs[-1]) or 0
                ):
                    break
        return rungs[0], rungs[-1]

    def _affords(self, structure: Structure, order: int) -> bool:
        evidence = Evidence(self._splits[0].training)
        return evidence.affords(order, structure.n_edges, structure.n_latent)

    def _is_slight(self, before: Refined, after: Refined) -> bool:
        """Whether a large model's rung added little. Long real recordings gain at every order."""
        structure = after.structure
        size = structure.n_edges * (2 * structure.order + 1) + structure.factor.size
        if after is before or size < _LARGE or after.dispersion == 1:
            return False
        return before.loss - after.loss < _SLIGHT * (self._sample.channels - after.loss)

    def vary_penalties(self) -> None:
        options, order = self._options, self._best.setting.order
        if options.n_penalties < 2:
            return
        # A graph that is not pruned needs a wider range, since prediction favours dense ones.
        lowest = 0.5 if options.prunes else 0.125
        if options.sparse_penalty is None:
            factors = np.geomspace(2, lowest, options.n_penalties).round(12).tolist()
            self._try([Setting(order, factor) for factor in factors], "sparse_penalty")
        if options.rank_penalty is None and options.n_latent != 0:
            sparse = self._best.setting.sparse_factor
            factors = np.geomspace(0.5, 2, options.n_penalties // 2 + 1).round(12).tolist()
            self._try([Setting(order, sparse, factor) for factor in factors], "rank_penalty")

    def polish(self) -> None:
        """Go on adding and removing edges and drivers until the best candidate stays as it is."""
        if (best := self._best).converged:
            task = partial(
                refined,
                best.models[0],
                self._sample,
                self._options,
                best.setting.order,
                _POLISHING_ROUNDS,
            )
            (model,) = self._pool.run("stepwise", [task])
            self._candidates.append(replace(best, stage="stepwise", models=[model]))

    def vary_order(self, lowest: int, highest: int) -> None:
        """Refit the best graph one order up and down, for as long as that helps."""
        tried = {self._best.setting.order}
        for step in (-1, 1) if self._best.models[0].dispersion < 1.2 else (-1,):
            while (best := self._best).converged:
                order, (model,) = best.setting.order + step, best.models
                if not lowest <= order <= highest or order in tried:
                    break
                if step > 0 and not self._affords(model.structure, order):
                    break
                tried.add(order)
                task = partial(reordered, model, self._sample, self._options, order)
                (moved,) = self._pool.run(f"order {order}", [task])
                setting = Setting(order, best.setting.sparse_factor, best.setting.rank_factor)
                self._candidates.append(Candidate(setting, "refit", best.solutions, [moved]))
                if self._best is best:
                    break

    def selection(self) -> Selection:
        candidates = self._candidates
        eligible = np.array([candidate.converged for candidate in candidates])
        eligible |= not eligible.any()

        def judged(scores: list[float], dispersion: float) -> Selection:
            winner = candidates[int(np.argmin(np.where(eligible, scores, np.inf)))]
            return Selection(candidates, scores, dispersion, winner)

        if self._options.criterion != "ebic":
            return judged([candidate.held_out for candidate in candidates], 1.0)
        evidence, models = Evidence(self._sample), [c.models[0] for c in candidates]
        # All are judged at the winner's own dispersion, found by iterating from 1.
        dispersion, seen = 1.0, set()
        while True:
            scores = [evidence.criterion(m.structure, m.loss, dispersion) for m in models]
            selection = judged(scores, dispersion)
            seen.add(dispersion)
            if (dispersion := selection.winner.models[0].dispersion) in seen:
                return selection

    def _try(self, settings: Sequence[Setting], stage: str) -> None:
        """Solve for each new setting on each training sample, and refine what it finds."""
        options, best = self._options, self._best if self._candidates else None
        tried = {candidate.setting for candidate in self._candidates}
        settings = [setting for setting in settings if setting not in tried]
        if not settings:
            return
        label = f"order {settings[0].order}" if stage == "order" else stage.replace("_", " ")
        paths = self._pool.run(
            label,
            [
                partial(
                    path, split.training, settings, options, best.solutions[index] if best else None
                )
                for index, split in enumerate(self._splits)
            ],
        )
        tasks = []
        for index, solutions in enumerate(paths):
            training = self._splits[index].training
            last = best.models[index] if best and best.converged else None
            for solution in solutions:
                start = first_guess(solution, last, options)
                if last and options.prunes and stage != "order":
                    # Along a penalty the drivers are known, and only the graph is in question.
                    price = Evidence(training).cost(last.structure, last.dispersion)
                    hopeless = last.loss + price / training.length
                    tasks.append(partial(cleaned, start, training, options, hopeless))
                else:
                    tasks.append(
                        partial(refined, start, training, options, solution.problem.order, 1)
                    )
        finished = self._pool.run(label, tasks)
        for position, setting in enumerate(settings):
            solutions = [solutions[position] for solutions in paths]
            models = finished[position :: len(settings)]
            losses = [
                split.test_loss(model.structure)
                for model, split in zip(models, self._splits, strict=True)
            ]
            self._candidates.append(
                Candidate(setting, stage, solutions, models, float(np.mean(losses)))
            )
