"""Marginal likelihoods, model comparison, predictive criteria and averaging."""
