"""Campaigns that run from a checkout: `python -m validation --help`."""
