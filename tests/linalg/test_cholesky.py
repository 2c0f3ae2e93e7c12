import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qdldl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from threadpoolctl import threadpool_limits

from spatial_zoo.linalg.cholesky import (
    base,
    elimination,
    ordering,
    panel_kernels,
    schedule,
    supernodal,
)
from spatial_zoo.linalg.cholesky.elimination import Tree
from spatial_zoo.linalg.cholesky.simplicial import Columns
from spatial_zoo.linalg.cholesky.supernodal import Panels
from spatial_zoo.linalg.factors import Pattern
from spatial_zoo.linalg.threads import one_blas_thread

KINDS = "columns", "panels"


def precision(n, links, rng, parts=1, dense_rows=0):
    """Return a random positive definite matrix, whose places are in `parts` that are not linked."""
    part = rng.integers(parts, size=n)
    linked = rng.random((n, n)) < links / n
    linked[:dense_rows] = True
    A = np.triu(rng.normal(size=(n, n)) * linked * (part[:, None] == part), 1)
    A += A.T
    return sparse.csr_array(A + np.diag(np.abs(A).sum(axis=1) + rng.uniform(0.1, 1, n)))


def lattice(side, dimensions=2):
    steps = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side)
    R = walk = steps.T @ steps
    for _ in range(dimensions - 1):
        R = sparse.kronsum(R, walk)
    return sparse.csr_array(R)


def stored_as(kind, K, order=None):
    pattern = Pattern(K)
    upper = pattern._upper
    tree = Tree.of(upper, ordering.minimum_degree(upper) if order is None else order)
    if kind == "panels":
        pattern._layout = Panels.of(upper, tree)
    else:
        pattern._layout = Columns.of(upper, tree.order, *tree.rows_below())
    return pattern


def assert_agrees_with_dense_algebra(pattern, K, rng, sides=3):
    n = K.shape[0]
    extra, B = rng.random(n), rng.normal(size=(n, sides))
    factors = pattern.factors(pattern.entries(K), extra)
    dense = K.toarray() + np.diag(extra)
    S, close = np.linalg.inv(dense), {"atol": 1e-11, "rtol": 0}
    assert factors.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
    assert factors.size == pattern.factor_size
    np.testing.assert_allclose(factors.solve(B), S @ B, **close)
    np.testing.assert_allclose(factors.variances(), S.diagonal(), **close)
    np.testing.assert_allclose(factors.inverse_on_pattern(), S[pattern.cells], **close)
    root = factors.correlate(np.eye(n))
    np.testing.assert_allclose(root @ root.T, S, **close)
    selected = factors.selected_inverse().toarray()
    np.testing.assert_allclose(selected, S * ((selected != 0) | (dense != 0)), **close)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=100, deadline=None)
@given(
    n=st.integers(1, 70),
    links=st.sampled_from([0, 1, 3, 8, 70]),
    parts=st.integers(1, 4),
    dense_rows=st.integers(0, 2),
    widest=st.sampled_from([1, 3, 128]),
    free_zeros=st.sampled_from([0, 64]),
    sides=st.integers(0, 40),
    shuffled=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_any_pattern_in_any_order(
    kind, n, links, parts, dense_rows, widest, free_zeros, sides, shuffled, seed
):
    rng = np.random.default_rng(seed)
    K = precision(n, links, rng, parts, dense_rows)
    with pytest.MonkeyPatch.context() as patch:
        # These make a small matrix go every way that a large one does.
        patch.setattr(elimination, "_WIDEST", widest)
        patch.setattr(elimination, "_FREE_ZEROS", free_zeros)
        patch.setattr(schedule, "_LEAST_TASK", 1e4)
        patch.setattr(supernodal, "_SHARED_WIDTH", 2)
        patch.setattr(base, "_SHARED_SOLVE", 0)
        pattern = stored_as(kind, K, rng.permutation(n) if shuffled else None)
        assert_agrees_with_dense_algebra(pattern, K, rng, sides)


@pytest.mark.parametrize(
    ("n", "links", "parts", "dense_rows", "layout"),
    [
        (1, 0, 1, 0, Columns),
        (40, 3, 2, 0, Columns),
        (200, 200, 1, 0, Panels),
        (400, 0, 1, 0, Columns),
        (400, 1, 1, 2, Columns),
        (400, 400, 1, 0, Panels),
        (700, 24, 2, 3, Panels),
    ],
)
def test_the_layout_that_is_chosen(n, links, parts, dense_rows, layout):
    rng = np.random.default_rng(0)
    K = precision(n, links, rng, parts, dense_rows)
    pattern = Pattern(K)
    assert isinstance(pattern.layout, layout)
    assert_agrees_with_dense_algebra(pattern, K, rng, sides=300)


@pytest.mark.parametrize("kind", KINDS)
def test_flops_are_those_of_the_dense_factors_nonzeros(kind):
    K = lattice(12) + sparse.eye_array(144)
    pattern = stored_as(kind, K)
    order = pattern.layout.order
    counts = np.count_nonzero(np.linalg.cholesky(K.toarray()[order][:, order]), axis=0)
    assert pattern.flops == np.square(counts).sum()
    assert pattern.factor_size >= counts.sum()


def test_groups_intercepts_are_eliminated_after_the_places():
    groups = np.random.default_rng(0).integers(30, size=1600)
    G = sparse.csr_array((np.ones(1600), (np.arange(1600), groups)))
    K = sparse.block_array([[lattice(40), G], [G.T, G.T @ G]])
    order = ordering.minimum_degree(Pattern(K)._upper)
    assert sorted(order) == list(range(1630))
    assert order[-30:].min() == 1600


def test_dissection_is_taken_where_it_saves_work_and_is_not_needed(monkeypatch):
    pytest.importorskip("pymetis")
    K = lattice(16, dimensions=3)
    with_metis = Pattern(K).flops
    monkeypatch.setitem(sys.modules, "pymetis", None)
    pattern, B = Pattern(K), np.ones((K.shape[0], 1))
    assert with_metis < 0.8 * pattern.flops
    np.testing.assert_allclose(pattern.factors(pattern.entries(K), 1.0).solve(B), B)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [-100.0, np.nan, np.inf, -np.inf])
def test_a_matrix_that_is_not_positive_definite_is_refused(kind, bad):
    K = lattice(9)
    pattern = stored_as(kind, K)
    entries = pattern.entries(K)
    before = pattern.factors(entries, 1.0)
    for cell, (row, column) in enumerate(zip(*pattern.cells, strict=True)):
        spoilt = entries.copy()
        spoilt[cell] = bad
        with pytest.raises(np.linalg.LinAlgError):
            pattern.factors(spoilt, 1.0)
            pytest.fail(f"{bad} at {row}, {column} passed")
    np.testing.assert_allclose(before.solve(np.ones((81, 1))), 1)
    assert pattern.factors(entries, 1.0).log_det == before.log_det


@pytest.mark.parametrize("method", ["log_det", "log_det_without_numba"])
def test_log_det_takes_a_negative_pivot_and_never_a_zero_one(method):
    log_det = getattr(Pattern(sparse.csr_array(np.ones((2, 2)))), method)
    for _ in range(2):
        with pytest.raises(np.linalg.LinAlgError):
            log_det(np.ones(3), 0.0)
        assert log_det(np.ones(3), 2.0) == pytest.approx(np.log(8))
        assert log_det(np.array([1.0, 2.0, 1.0]), 0.0) == pytest.approx(np.log(3))


@pytest.mark.parametrize("kind", KINDS)
def test_a_nearly_singular_matrix_loses_no_more_than_its_condition(kind):
    R, ridge = lattice(30), 1e-9
    pattern = stored_as(kind, R)
    factors = pattern.factors(pattern.entries(R), ridge)
    of_walk = 2 - 2 * np.cos(np.pi * np.arange(30) / 30)
    eigenvalues = np.add.outer(of_walk, of_walk).ravel() + ridge
    limit = np.finfo(float).eps * eigenvalues.max() / ridge
    assert factors.log_det == pytest.approx(np.log(eigenvalues).sum(), abs=limit)
    assert factors.variances().sum() == pytest.approx((1 / eigenvalues).sum(), rel=limit)
    B = np.random.default_rng(0).normal(size=(900, 2))
    X = factors.solve(B)
    assert np.abs(R @ X + ridge * X - B).max() < 1e-13 * np.abs(X).max()


@pytest.mark.parametrize("kind", KINDS)
def test_sides_of_any_type_are_left_alone_and_a_wrong_shape_is_refused(kind):
    K = lattice(5) + sparse.eye_array(25)
    pattern = stored_as(kind, K)
    factors = pickle.loads(pickle.dumps(pattern.factors(pattern.entries(K), 0.0)))
    whole = np.arange(150).reshape(25, 6)
    for B in (whole, np.asfortranarray(whole, float), whole[:, ::2] * np.float32(1)):
        B.flags.writeable = False
        np.testing.assert_allclose(K @ factors.solve(B), B, atol=1e-11)
        np.testing.assert_array_equal(factors.correlate(B), factors.correlate(B.astype(float)))
    for B in (np.ones(25), np.ones((24, 1)), np.ones((26, 1))):
        for method in (factors.solve, factors.correlate):
            with pytest.raises(ValueError, match="25 rows"):
                method(B)


def test_amd_factors_turn_noise_into_the_draws_of_qdldls_factor():
    K = lattice(25) + sparse.eye_array(625)
    L, D, order = qdldl.Solver(sparse.csc_matrix(K)).factors()
    noise, pattern = np.random.default_rng(0).normal(size=(625, 2)), Pattern(K)
    expected = np.linalg.solve(np.eye(625) + L.T.toarray(), noise / np.sqrt(D)[:, None])
    found = pattern.amd_factors(pattern.entries(K), 0.0).correlate(noise)
    np.testing.assert_allclose(found[order], expected, atol=1e-12)


def everything(pattern, K, diagonal=1.0):
    factors = pattern.factors(pattern.entries(K), diagonal)
    B = np.random.default_rng(0).normal(size=(K.shape[0], 40))
    return np.hstack([factors.log_det, factors.inverse_on_pattern(), factors.solve(B).ravel()])


def test_threads_are_used_if_allowed_and_change_no_bit(monkeypatch):
    K = lattice(18, dimensions=3)
    pattern, kernel, seen = Pattern(K), panel_kernels.factorise, set()

    def watched(*arguments):
        seen.add(threading.get_ident())
        kernel(*arguments)

    monkeypatch.setattr(panel_kernels, "factorise", watched)
    with threadpool_limits(1):
        alone = everything(pattern, K)
    assert seen == {threading.get_ident()}
    for count in (2, 4):
        with threadpool_limits(count), one_blas_thread():
            np.testing.assert_array_equal(everything(pattern, K), alone)
    assert len(seen) > 1


def test_the_tasks_of_a_stage_may_run_in_any_order():
    K = lattice(18, dimensions=3)
    pattern = Pattern(K)
    with threadpool_limits(1):
        expected = everything(pattern, K)
        for plan in (pattern.layout.factorising, pattern.layout.inverting):
            assert max(map(len, plan.stages)) > 2
            for tasks in plan.stages:
                tasks.reverse()
        np.testing.assert_array_equal(everything(pattern, K), expected)


@pytest.mark.parametrize("side", [10, 60])
def test_threads_can_share_a_pattern(side):
    K, shifts = lattice(side), [1.0, 2.0, 3.0, 4.0] * 3
    shared = Pattern(K)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda shift: everything(shared, K, shift), shifts))
    np.testing.assert_array_equal(found, [everything(shared, K, shift) for shift in shifts])


def test_numba_is_imported_late_and_the_kernels_come_from_its_cache():
    K = sparse.csr_array(np.ones((200, 200)))
    everything(Pattern(K), K)
    script = """
import sys, numpy as np, scipy.sparse
from spatial_zoo.linalg.factors import Pattern
pattern = Pattern(scipy.sparse.csr_array(np.ones((200, 200))))
assert np.isclose(pattern.log_det_without_numba(np.ones(20100), 1.0), np.log(201))
assert "numba" not in sys.modules
assert np.isclose(pattern.log_det(np.ones(20100), 1.0), np.log(201))
from spatial_zoo.linalg.cholesky.panel_kernels import factorise
assert factorise.stats.cache_hits and not factorise.stats.cache_misses
"""
    subprocess.run([sys.executable, "-c", script], check=True)
