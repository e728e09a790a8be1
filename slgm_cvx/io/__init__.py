"""Saving and loading problems, solutions and models, and exporting results."""
