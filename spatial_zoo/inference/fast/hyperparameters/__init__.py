"""The posterior of the hyperparameters, given a costly function for their likelihood.

1. `space` puts them on unbounded scales.
2. `modes` climbs to the peaks of their posterior. `ends` looks for others near the bounds, and
   `ridges` for two variances of which the data show only the sum.
3. `exploration` adds nodes about those peaks, until the `surface` that interpolates between them
   predicts new ones well. A `warp` of the coordinates is what lets few nodes suffice.
"""
