"""The problem, its algebra and its certificate. Needs NumPy only, and imports no solver."""

__version__ = "1.0.0"
