"""The choice of order, edges and drivers. docs/selection.md states the rule."""
