"""Importance sampling: a `proposal`, or a `copula` of one, and a weighted `pool` of draws."""
