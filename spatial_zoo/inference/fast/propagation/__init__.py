"""Give each row's likelihood a Gaussian site, at given hyperparameters.

The sites of a Normal response are known (`exact`). Any other likelihood gets them from expectation
propagation (Minka, 2001), whose words are these.

==========  ==================================================================================
site        The Gaussian factor that stands for one row's likelihood
marginal    The Normal distribution of the field in that row, with all the sites in place
cavity      The same without the row's own site
tilted      The cavity times the row's true likelihood
==========  ==================================================================================

`sweeps` moves the sites until each marginal has the mean and variance of its `tilted` distribution.
`accuracy` estimates what the approximation misses, and `shapes` gives some of that back to draws.
"""
