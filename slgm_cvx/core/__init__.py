"""The problem, its algebra and its certificate. Needs NumPy only, and imports no solver."""
