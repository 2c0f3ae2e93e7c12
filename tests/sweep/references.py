"""The sampler's summary of a model, kept on disk so that a rerun costs only the engine's time."""

import ast
import hashlib
import inspect
import time
from functools import cache, partial

import numpy as np

from tests.sweep import chains, density, sampler


def has_bounded_counts(target):
    """Say which rows are observed Poisson counts, whose fitted means have no heavy tail."""
    plain = target.likelihood == density.POISSON and density.EXTRA_ZEROS not in target.free
    return plain & np.isfinite(target.high)


def is_imputed(target):
    """Say which rows are missing or censored Normal or Student-t responses."""
    return (target.likelihood == density.DIRECT and not target.probit) & (target.low < target.high)


def quantities(target, draws):
    """Return the hyperparameters, the effects, the imputed responses and the fitted means.

    The last two can have tails too heavy for a mean, so they are on the scale of asinh. That is
    the value itself for a probability or a small count, and logarithmic for a large one.
    """
    skewed = draws["field"][..., is_imputed(target)], draws["fitted"]
    return np.concatenate(
        [draws["hyperparameters"], draws["effects"], *map(np.arcsinh, skewed)], -1
    )


def counts(target, x):
    """Return the bounded fitted counts and their total, from the `quantities`."""
    bounded = has_bounded_counts(target)
    found = np.sinh(x[..., -len(bounded) :][..., bounded])
    return np.concatenate([found, found.sum(axis=-1, keepdims=True)], -1)


def thresholds(target, x):
    """Return each row's fitted mean at the overall rate, on the scale of the `quantities`."""
    sizes = np.ones(len(target.low))
    if target.likelihood in (density.POISSON, density.NEGATIVE_BINOMIAL):
        sizes = np.exp(target.offset)
    elif target.likelihood == density.BINOMIAL:
        sizes = target.size
    typical = np.sinh(x[..., -len(sizes) :].mean(axis=(0, 1)))
    observed = np.where(target.low == target.high, target.low, typical)
    return np.arcsinh(sizes * observed.sum() / sizes.sum())


def computed(target, seed):
    start = time.process_time()
    x, found = sampler.sample(target, partial(quantities, target), seed)
    limits = np.full(x.shape[-1], np.inf)
    limits[-len(target.low) :] = thresholds(target, x)
    found |= sampler.summary(x, limits) | {"thresholds": limits}
    if has_bounded_counts(target).any():
        raw = counts(target, x)
        found |= {"count_mean": raw.mean(axis=(0, 1)), "count_sd": raw.std(axis=(0, 1))}
        found["count_error"] = sampler.error_of_mean(raw)
    return found | {"seconds": time.process_time() - start}


@cache
def source_key():
    """Hash the sampler's code, without its comments, docstrings and layout."""
    functions = has_bounded_counts, is_imputed, quantities, counts, thresholds, computed
    tree = ast.parse("\n".join(map(inspect.getsource, (density, chains, sampler, *functions))))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef):
            node.body = node.body[ast.get_docstring(node) is not None :]
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest()


def key(target):
    """Hash a model and the sampler. Rounding keeps the last digits of a design out of it."""
    digest = hashlib.sha256(source_key().encode())
    for part in target:
        if isinstance(part, density.Filter):
            # Eigenvectors are not unique, but the filter is.
            root = density.inverse_filter.py_func(part, density.spectrum.py_func(part, 0.01))
            part = np.append(root, part.kind)
        if part is not target.level_weights:
            digest.update((np.round(np.asarray(part, float), 5) + 0.0).tobytes())
    return digest.hexdigest()[:16]


def reference(target, number, folder):
    path = folder / f"{number}-{key(target)}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partly = path.with_suffix(f".{time.time_ns()}.npz")
        np.savez(partly, **computed(target, number))
        partly.replace(path)
    with np.load(path) as stored:
        return dict(stored)
