"""Newton steps for small, nearly singular problems, on which first-order methods stall."""
