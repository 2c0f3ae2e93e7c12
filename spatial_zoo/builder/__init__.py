"""A specification turned into a PyMC model, with the transforms that ease its sampling."""
