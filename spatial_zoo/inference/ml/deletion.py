"""The MESS lag model without a term or a place, from small changes to its polynomial."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, stats

from spatial_zoo.errors import ModelError, listing
from spatial_zoo.inference.ml.learned import best_weights
from spatial_zoo.inference.ml.likelihood import gaussian_spec
from spatial_zoo.inference.ml.polynomial import ClosedForm, Expansion, sum_of_squares
from spatial_zoo.inference.ml.search import has_closed_form
from spatial_zoo.processes import NUMERIC
from spatial_zoo.specification.spec import Specification

_PLACES = 2_048
# A place with leverage this near to one has a column to itself, and no say in rho.
_OWN_COLUMN = 1e-10


def _closed_form(model: pm.Model, caller: str) -> tuple[Specification, ClosedForm]:
    spec = gaussian_spec(model, caller)
    if spec.spatial.terms or spec.spatial.contrasts is not None:
        raise ModelError(
            f"{caller} rests on a closed form that has no room for fixed effects or (1|g). Write "
            "them as factor(...) terms, or build the smaller model and call sz.fit_ml on it."
        )
    if not has_closed_form(spec.equation):
        raise ModelError(
            f"{caller} rests on the closed form of mess and mess_durbin, which "
            f"{spec.model_type.name} does not have. Build the smaller model and call "
            "sz.fit_ml on it."
        )
    if held := spec.priors.numbers:
        raise ModelError(
            f"{caller} estimates rho and sigma again, and this model fixes {listing(held)}. Leave "
            "them free, or build the smaller model and call sz.fit_ml on it."
        )
    return spec, ClosedForm(spec.spatial.at(best_weights(spec)), spec.y)


def _terms(spec: Specification) -> dict[str, list[int]]:
    """Return the columns of Z that go with each term."""
    width, lagged = len(spec.design.names), spec.spatial.lagged
    terms = {
        term: [*own, *(width + i for i, j in enumerate(lagged) if j in own)]
        for term, own in spec.design.terms.items()
    }
    past = spec.spatial.past_names
    end = len(spec.names) - len(past)
    if smooth := list(range(width + len(lagged), end)):
        terms["(splines)"] = smooth
    return terms | {name: [end + i] for i, name in enumerate(past)}


def drop_terms(model: pm.Model) -> pd.DataFrame:
    """Test each term of a MESS lag model, with its spatial lag, without refitting.

    Dropping columns adds the squares that they explained to the polynomial ``sse(rho)``. rho is
    estimated again, and the deviance ``2 (l_full - l_without)`` is referred to chi-squared.

    Parameters
    ----------
    model : pymc.Model
        A Gaussian `mess` or `mess_durbin`. Learned weights stay at their estimate.

    Returns
    -------
    pandas.DataFrame
        By ``term``: the ``deviance``, its ``df`` and ``p_value``, and ``rho`` without the term.
        The intercept stays in, and the spline columns go together as "(splines)". A dynamic
        panel's ``lag_y`` and ``W_lag_y`` are a term each.
    """
    spec, form = _closed_form(model, "drop_terms")
    terms, R = _terms(spec), form.equation.orthogonal[1]
    if not terms:
        raise ModelError("The model has no terms to drop, only an intercept. Add a term.")
    # Row j of R^-1 is the direction that column j alone can explain.
    alone = linalg.solve_triangular(R, np.eye(len(R)))
    spans = [np.linalg.qr(alone[columns].T)[0] for columns in terms.values()]
    rho, heights = form.maximize(
        lambda expansion: np.array([sum_of_squares(expansion.fit.T @ span) for span in spans])
    )
    deviance = np.maximum(2 * (form.maximize()[1] - heights), 0)
    df = [len(columns) for columns in terms.values()]
    return pd.DataFrame(
        {"deviance": deviance, "df": df, "p_value": stats.chi2.sf(deviance, df), "rho": rho},
        pd.Index(list(terms), name="term"),
    )


def _without_each(places: slice, inflation: np.ndarray, expansion: Expansion) -> np.ndarray:
    """Return the coefficients of -z_i(x)^2 / (1 - h_i), a row for each of the `places`."""
    z = expansion.residuals[:, places]
    square = np.zeros((2 * len(z) - 1, z.shape[1]))
    for j, row in enumerate(z):
        square[j : j + len(z)] += row * z
    return (square * -inflation[places]).T


def drop_places(model: pm.Model) -> pd.DataFrame:
    """Return each place's leverage and its influence on rho in a MESS lag model, without refitting.

    Deleting place i takes ``e_i(rho)^2 / (1 - h_i)`` from the polynomial ``sse(rho)``, with e_i its
    residual and h_i its leverage. Only its own equation goes: W is unchanged, and the place stays
    a neighbour of others. That is the same as giving it a dummy variable.

    Parameters
    ----------
    model : pymc.Model
        A Gaussian `mess` or `mess_durbin`. Learned weights stay at their estimate.

    Returns
    -------
    pandas.DataFrame
        By place: the ``leverage``, ``rho`` without the place, and ``rho_change``, which is that
        less the estimate from all places. In a panel it is one row that goes, by place and period.
    """
    spec, form = _closed_form(model, "drop_places")
    U = NUMERIC.scale(form.equation.error.scale, form.equation.orthogonal[0])
    leverage = np.minimum(np.vecdot(U, U), 1)
    inflation = np.divide(1, 1 - leverage, out=np.zeros(len(U)), where=leverage < 1 - _OWN_COLUMN)
    blocks = (slice(start, start + _PLACES) for start in range(0, len(U), _PLACES))
    rho = np.concatenate([form.maximize(partial(_without_each, b, inflation))[0] for b in blocks])
    return pd.DataFrame(
        {"leverage": leverage, "rho": rho, "rho_change": rho - form.maximize()[0]}, spec.index
    )
