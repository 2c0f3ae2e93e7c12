"""Likelihoods of a response given a latent spatial field."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from spatial_zoo.design import numeric_column
from spatial_zoo.errors import DataError, ModelError, listing, suggestion

DIRECT = ("normal", "student_t")


@dataclass(frozen=True)
class Counts:
    """A count with mean ``size * inverse_link(field)``, where size is an exposure or trials.

    `pymc` and `scipy` give the same distribution from (field, size, parameters).
    """

    link: str
    size_option: str | None
    pymc: Callable[[Any, Any, Mapping[str, Any]], Any]
    scipy: Callable[[np.ndarray, np.ndarray, Mapping[str, np.ndarray]], Any]
    parameters: tuple[str, ...] = ()

    def pooled(self, y: np.ndarray, size: np.ndarray) -> float:
        """Return the field's value if it were the same everywhere."""
        if self.link == "log":
            return float(np.log((y.sum() + 0.5) / size.sum()))
        return float(special.logit((y.sum() + 0.5) / (size.sum() + 1)))


COUNTS = {
    "poisson": Counts(
        "log",
        "exposure",
        lambda f, size, p: pm.Poisson.dist(size * pt.exp(f)),
        lambda f, size, p: stats.poisson(size * np.exp(f)),
    ),
    "negative_binomial": Counts(
        "log",
        "exposure",
        lambda f, size, p: pm.NegativeBinomial.dist(mu=size * pt.exp(f), alpha=p["alpha"]),
        lambda f, size, p: stats.nbinom(p["alpha"], p["alpha"] / (p["alpha"] + size * np.exp(f))),
        ("alpha",),
    ),
    "binomial": Counts(
        "logit",
        "trials",
        lambda f, size, p: pm.Binomial.dist(size.astype("int64"), logit_p=f),
        lambda f, size, p: stats.binom(size.astype(int), special.expit(f)),
    ),
    "bernoulli": Counts(
        "logit",
        None,
        lambda f, size, p: pm.Bernoulli.dist(logit_p=f),
        lambda f, size, p: stats.bernoulli(special.expit(f)),
    ),
}


def log_probability_between(count: Any, first: np.ndarray, last: np.ndarray, most: Any) -> Any:
    """Return log P(first <= count <= last), for a count that cannot exceed `most`."""

    def cdf(bound: np.ndarray) -> Any:
        # Outside the support the answer is known, and the gradient of the formula is NaN.
        known = (bound < 0) | (bound >= most)
        formula = pt.exp(pm.logcdf(count, np.where(known, 0, bound).astype(int)))
        return pt.switch(known, (bound >= 0).astype(float), formula)

    # Far in a tail the difference rounds to zero, and the counts next to a bound hold the mass.
    end = np.where(np.isfinite(last), last, first)
    steps = np.arange(int(50 + 5 * np.sqrt(min(end.max(), 1e6))))[:, None]
    inside = np.vstack([first + steps <= last, end - steps >= first + len(steps)])
    near = np.where(inside, np.vstack([first + steps, end - steps]), first).astype(int)
    tail = pt.logsumexp(pm.logp(count, near) + np.where(inside, 0, -np.inf), axis=0)
    difference = cdf(last) - cdf(first - 1)
    return pt.switch(difference > 1e-8, pt.log(pt.clip(difference, 1e-8, 1)), tail)


def check_likelihood(likelihood: Any, nu: Any, sizes: Mapping[str, Any]) -> None:
    """Refuse an unknown likelihood, and options that belong to another."""
    names = [*DIRECT, *COUNTS]
    if not callable(likelihood) and likelihood not in names:
        raise ModelError(
            f"There is no likelihood {likelihood!r}. {suggestion(likelihood, names)} A function "
            "(field, data) -> distribution also works."
        )
    if nu is not None:
        if likelihood != "student_t":
            raise ModelError("nu belongs to likelihood='student_t'. Set that, or leave nu out.")
        if not (isinstance(nu, int | float | np.number) and 0 < nu < np.inf):
            raise ModelError(
                f"nu must be a positive number, not {nu!r}. For a prior, use priors={{'nu': ...}}."
            )
    for option, value in sizes.items():
        takers = [name for name, counts in COUNTS.items() if counts.size_option == option]
        if value is not None and likelihood not in takers:
            raise ModelError(
                f"{option} belongs to the likelihoods {listing(takers)}. Choose one of them, or "
                f"leave {option} out; a likelihood function reads such columns from its data."
            )
    if likelihood == "binomial" and sizes["trials"] is None:
        raise ModelError(
            "likelihood='binomial' needs trials=, the column of the numbers of trials. For a "
            "response of zeros and ones use 'bernoulli'."
        )


def refuse_rows(bad: np.ndarray, index: pd.Index, requirement: str) -> None:
    """Raise a DataError that names the `bad` rows, if there are any."""
    if bad.any():
        raise DataError(
            f"{requirement}, which fails in rows {listing(index[bad])}. Correct or remove them."
        )


def positive_column(data: pd.DataFrame, column: Any, role: str, kept: np.ndarray) -> np.ndarray:
    """Return the `kept` rows of a column that must be positive, and whole if it is of trials."""
    values, index = numeric_column(data, column, role)[kept], data.index[kept]
    refuse_rows(~(np.isfinite(values) & (values > 0)), index, f"{role} must be positive and finite")
    if role == "trials":
        refuse_rows(values % 1 != 0, index, "trials must be whole numbers")
    return values


def check_counts(name: str, y: np.ndarray, size: np.ndarray, index: pd.Index) -> None:
    """Refuse responses that the likelihood cannot have produced."""
    start = f"Under likelihood={name!r} the response must"
    refuse_rows((y < 0) | (y % 1 > 0), index, f"{start} be a whole number, zero or more")
    if COUNTS[name].link == "logit":
        refuse_rows(y > size, index, f"{start} not exceed the number of trials")
