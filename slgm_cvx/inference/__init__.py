"""Tests of whether two groups have different graphs, and whether a graph changed over time."""
