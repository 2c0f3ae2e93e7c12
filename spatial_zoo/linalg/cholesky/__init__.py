"""Sparse Cholesky factors, their solves and their selected inverse.

A factor is stored by columns (`simplicial`) or, where it fills in, by dense panels (`supernodal`).
`analysis` chooses. Importing `pattern` does not import numba.
"""
