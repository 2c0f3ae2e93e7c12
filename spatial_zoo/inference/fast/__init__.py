"""The fast engine: posteriors and marginal likelihoods without a Markov chain.

`engine` chooses one of two methods.

`LatentPosterior` follows the plan of INLA (Rue, Martino and Chopin, 2009), with expectation
propagation in place of Laplace's approximation.

1. Each row's likelihood is replaced by a site, which is a Gaussian function of its linear
   predictor. Given the sites and the hyperparameters, beta and the components are jointly Normal.
   That is `gaussian/`.
2. The sites are known for a Normal response. For any other they are fitted, by `propagation/`.
3. The first two steps give the likelihood of the hyperparameters at one point, which is a node
   (`nodes`). `hyperparameters/` finds their mode, and interpolates between nodes around it.
4. Hyperparameters are drawn from that interpolation, by `importance/`, and each draw is completed
   with beta and the components (`completion`).

`DirectPosterior`, in `direct/`, serves a response that has no latent field but is not Normal. It
draws the hyperparameters and beta together, by importance sampling.

These words have one meaning throughout.

=============  =================================================================================
gamma          R beta, where Z = U R and U has orthonormal columns. It is well scaled whatever Z is.
the variables  What INLA calls the latent field, but without beta: the values of the field that the
               model stores, and then those of each component. The letter for them is x.
the centre     A fixed guess at each row's linear predictor. x and the sites are measured from it.
`Values`       Draws by name, with one row for each draw. A single draw has arrays of length one.
`Point`        One value of each hyperparameter by name, as floats.
a point        In `hyperparameters/` and `importance/`, the same as a row of unbounded coordinates.
=============  =================================================================================
"""
