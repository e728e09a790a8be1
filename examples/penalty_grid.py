"""The paper's recipe: solve on a grid of penalties, and keep what predicts held-out rows best.

Prediction favours too many edges. For the graph, use `LatentGraphicalModel`.
"""

import numpy as np

from slgm_cvx import Problem, largest_penalties, report, sample_lags, solve_path
from slgm_cvx.simulate import random_model

truth = random_model(10, order=2, n_edges=5, n_latent=1, seed=0)
series = truth.sample(800, seed=0)
series = (series - series.mean(axis=0)) / series.std(axis=0)

training, held_out = sample_lags(series[:400], order=2), sample_lags(series[400:], order=2)
problem = Problem(training, sparse_penalty=np.inf, rank_penalty=np.inf)
sparse, rank = np.outer(largest_penalties(problem), np.geomspace(0.5, 0.04, 5))
solutions = solve_path(problem, sparse, rank)
best = max(solutions, key=lambda solution: solution.score(held_out))

print(best.problem, f"has {len(best.edges)} edges, and the truth {len(truth.edges)}")
print("the first channel's power:", best.spectrum([0, 0.25, 0.5])[:, 0, 0].real.round(2))
if __name__ == "__main__":
    report.plot_path(solutions).figure.savefig("path.png")
