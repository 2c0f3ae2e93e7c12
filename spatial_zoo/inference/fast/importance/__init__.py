"""Importance sampling: a `proposal` for the hyperparameters, and a weighted `pool` of draws."""
