"""The `slgm` command: its arguments, input files and output. The library does the computing."""
