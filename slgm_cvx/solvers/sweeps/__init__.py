"""Block coordinate ascent on the spectrum Σ, channel by channel as in the graphical lasso."""
