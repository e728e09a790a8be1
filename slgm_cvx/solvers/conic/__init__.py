"""The primal and the dual problem in CVXPY, written independently of the ADMM's operators."""
