"""Block coordinate ascent on Σ, one channel at a time. It opens a wide solve that has no L."""
