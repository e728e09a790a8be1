"""Reads files into tables of channels in time order. docs/reading.md has the rules."""
