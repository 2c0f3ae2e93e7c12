"""The fast engine: posteriors and marginal likelihoods without a Markov chain.

`engine` chooses one of two methods.

`LatentPosterior` follows the plan of INLA (Rue, Martino and Chopin, 2009), with expectation
propagation in place of Laplace's approximation.

1. Given the hyperparameters and a Gaussian site for each row, beta and the components are jointly
   Normal. That is `gaussian/`.
2. The sites are known for a Normal response. For any other they are fitted, by `propagation/`.
3. The first two steps give the likelihood of the hyperparameters at one point, which is a node
   (`nodes`). `hyperparameters/` finds their mode, and interpolates between nodes around it.
4. Hyperparameters are drawn from that interpolation, by `importance/`, and each draw is completed
   with beta and the components (`completion`).

`DirectPosterior`, in `direct/`, serves a response that has no latent field but is not Normal. It
draws the hyperparameters and beta together, by importance sampling.
"""
