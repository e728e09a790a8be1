"""The primal and the dual stated in CVXPY. They share no operator code with the ADMM."""
