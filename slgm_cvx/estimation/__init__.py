"""From a time series to a graph and its hidden drivers."""
