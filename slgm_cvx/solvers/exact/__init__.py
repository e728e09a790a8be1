"""The exact autoregressive problem, without the circulant approximation. See docs/method.md."""
