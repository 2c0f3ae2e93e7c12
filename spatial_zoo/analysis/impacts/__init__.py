"""What a change in a covariate does to the response, here and elsewhere."""
