"""The factories, the one builder behind them, priors and likelihoods."""
