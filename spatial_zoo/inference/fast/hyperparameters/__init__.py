"""The posterior of the hyperparameters, given a costly function for their likelihood.

`space` puts them on unbounded scales, `modes` finds the peaks of their posterior, and `surface`
interpolates the likelihood between nodes around those peaks.
"""
