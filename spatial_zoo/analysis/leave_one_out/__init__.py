"""The density of each response given all the others."""
