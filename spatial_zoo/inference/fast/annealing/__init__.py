"""Carry Normal draws at a node to the true posterior there, by Markov moves.

Write q for the Normal distribution that the sites give, and r for the log of the true likelihood
divided by the sites. The true posterior is q exp(r). Annealed importance sampling (Neal, 2001) goes
from one to the other through q exp(t r), as the temperature t rises from 0 to 1. Each draw gets a
weight that makes the result exact, however few the temperatures. More of them even the weights out.

`normal` lays out draws from q, and `bounded` corrects those that must keep within bounds, for which
moves do not work. `chains` holds the moves, and a `schedule` says how many to make at a node.
`planning` chooses the schedule by small trials, and `sampler` runs it for draws of the
hyperparameters.
"""
