"""The sparse Cholesky factor, beside CHOLMOD's."""

import time

import numpy as np
from scipy import sparse

from benchmarks import synthetic
from benchmarks.harness import Row, seconds
from spatial_zoo.linalg.factors import Pattern

# The targets hold for factorisations of at least this many flops.
LARGE = 1e8


def _walk(n):
    steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    return steps.T @ steps


def _plus_identity(K):
    return sparse.csr_array(K + sparse.eye_array(K.shape[0]))


def _members(codes):
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def car(n):
    links = (synthetic.triangulation(synthetic.places(n)) > 0).astype(float)
    return _plus_identity(sparse.diags_array(links.sum(axis=1)) - links)


def sem(n, steps=1):
    L = sparse.eye_array(n) - 0.7 * synthetic.triangulation(synthetic.places(n))
    L = sparse.linalg.matrix_power(L, steps)
    return _plus_identity(L.T @ L)


def panel(places, periods):
    G = _members(np.tile(np.arange(places), periods))
    fields = sparse.block_diag([sem(places)] * periods)
    B = sparse.hstack([sparse.eye_array(places * periods), -G])
    return _plus_identity(B.T @ fields @ B)


def crossed(groups, rows):
    B = sparse.hstack(
        [_members(x) for x in np.random.default_rng(0).integers(0, groups, (2, rows))]
    )
    return _plus_identity(B.T @ B)


def bordered(n, columns):
    Z = sparse.csr_array(np.random.default_rng(0).normal(size=(n, columns)))
    return _plus_identity(sparse.block_array([[sem(n), Z], [Z.T, Z.T @ Z]]))


PRECISIONS = {
    "CAR, 25,357 places": lambda: car(25_357),
    "SEM, 3,107 places": lambda: sem(3_107),
    "SEM, 25,357 places": lambda: sem(25_357),
    "SEM with 5 dense rows, 25,357 places": lambda: bordered(25_357, 5),
    "six steps of links, 3,107 places": lambda: sem(3_107, steps=3),
    "400 places by 5 periods": lambda: panel(400, 5),
    "ICAR by random walk, 3,107 by 10": lambda: _plus_identity(sparse.kron(car(3_107), _walk(10))),
    "1,000 by 1,000 crossed groups": lambda: crossed(1_000, 10_000),
    "a lattice of 300 by 300": lambda: _plus_identity(sparse.kronsum(_walk(300), _walk(300))),
}


def least_time(job, repeats=7, clock=time.perf_counter):
    times = []
    for _ in range(repeats):
        start = clock()
        job()
        times.append(clock() - start)
    return min(times)


def cholmod_jobs(K, B):
    """Return CHOLMOD's supernodal factorisation, after its own analysis, and its solve."""
    from kvxopt import cholmod, matrix, spmatrix

    lower = sparse.tril(K, format="coo")
    A = spmatrix(matrix(lower.data), *(matrix(x.astype(np.int64)) for x in lower.coords), K.shape)
    cholmod.options["supernodal"] = 2
    factor, sides = cholmod.symbolic(A), matrix(B)
    return lambda: cholmod.numeric(A, factor), lambda: cholmod.solve(factor, +sides)


def _rows(name, K):
    pattern, B = Pattern(K), np.random.default_rng(0).normal(size=(K.shape[0], 100))
    entries = pattern.entries(K)
    factors = pattern.factors(entries, 0.0)
    np.testing.assert_allclose(K @ factors.solve(B), B, atol=1e-8)
    ours = least_time(lambda: pattern.factors(entries, 0.0))
    inverse, solve = least_time(factors.inverse_on_pattern), least_time(lambda: factors.solve(B))
    theirs, their_solve = map(least_time, cholmod_jobs(K, B))

    def row(job, took, against, other, limit=None):
        target = (f"≤ {limit}", took <= limit * other) if limit and pattern.flops >= LARGE else ()
        result = f"{took / other:.2f} times as long"
        return Row(job, seconds(took), f"{against}, {seconds(other)}", result, *target)

    yield row(f"Factorise {name} ({pattern.flops / 1e9:.2g} Gflop)", ours, "CHOLMOD", theirs, 2)
    yield row("Its selected inverse", inverse, "the factorisation", ours, 3)
    yield row("Its solve for 100 columns", solve, "CHOLMOD", their_solve)


def cholesky():
    for name, make in PRECISIONS.items():
        yield from _rows(name, make())
