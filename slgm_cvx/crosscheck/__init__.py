"""Tests on random problems: the ADMM against CVXPY, or a user's solver against certified bounds."""
