"""Bayesian spatial regression models on PyMC."""
