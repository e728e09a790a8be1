"""The frequency-domain ADMM. docs/admm.md describes it."""
