"""Time, iterations and memory of every contender, in one run."""
