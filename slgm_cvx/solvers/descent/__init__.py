"""L-BFGS on S and G, where L = GG*. It is tried before the ADMM at order 0 or on many channels."""
