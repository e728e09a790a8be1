"""From a file to trials: bytes → tables → channels in order of time. docs/reading.md has the rules."""
