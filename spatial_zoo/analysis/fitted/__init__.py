"""The fitted rows' means, and the fixed effects that enter them."""
