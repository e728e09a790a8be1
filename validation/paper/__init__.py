"""The paper's experiments. docs/experiments.md has their results."""
