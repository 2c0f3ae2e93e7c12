"""Checks of expectation propagation: of its `sites` before drawing, and of the `score` after."""
