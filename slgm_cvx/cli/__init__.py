"""The `slgm` command: argument parsing and printing only."""
