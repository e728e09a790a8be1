"""How well the estimator finds known graphs, and how well it predicts."""
