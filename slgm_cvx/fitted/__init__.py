"""A fitted model, and what is computed from it: spectra, drivers, edges and forecasts."""
