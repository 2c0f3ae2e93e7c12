"""Compute a formula's variables on a table, with R's functions and operators."""
