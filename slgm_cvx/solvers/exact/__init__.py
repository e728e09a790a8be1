"""The exact AR problem, which the reciprocal one approximates. docs/exact.md states it."""
