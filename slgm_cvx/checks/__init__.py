"""Judging answers from their arrays, with algebra that shares no code with any solver."""
