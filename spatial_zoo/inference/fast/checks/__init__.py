"""The checks of expectation propagation: of its `sites` before drawing, and of the draws' `score`."""
