"""The algorithm of Alpago, Zorzi and Ferrante as printed. docs/paper.md discusses it."""
