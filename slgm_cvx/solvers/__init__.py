"""Solvers for the convex sparse plus low-rank problem. `dispatch` has their entry points."""
