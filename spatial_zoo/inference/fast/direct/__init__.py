"""Importance sampling for a response that follows the processes itself, with no latent field.

It serves Student-t errors, any fixed prior on beta, and a few responses that are censored or
missing. Given the hyperparameters, the coefficients and those responses are nearly Normal. So a
draw is made of hyperparameters and standard `scores`, and a working `regression` turns the scores
into the rest. `posterior` fits the proposal for both in a few rounds.
"""
