"""Campaigns on random instances: the two paths against each other, or any solver."""
