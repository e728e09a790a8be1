"""The main solver: an ADMM in the frequency domain. docs/method.md describes it."""
