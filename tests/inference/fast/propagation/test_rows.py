"""Many censored responses, against a tobit's posterior on a grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from tests import dense
from tests.checks import assert_close_to_nuts, assert_within_error, flat

ROWS = 300


def censored(kind):
    """Return responses with an offset, of which about half are known only within bounds."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"o": rng.normal(size=ROWS)})
    y = 1 + data.o + 2 * rng.normal(size=ROWS)
    if kind == "below":
        return data.assign(y=y.mask(y < 1), low=-np.inf, high=1.0)
    if kind == "above":
        return data.assign(y=y.mask(y > 1), low=1.0, high=np.inf)
    return data.assign(y=y.mask(abs(y - 1) < 1.5), low=-0.5, high=2.5)


@pytest.mark.parametrize("kind", ["below", "above", "between"])
def test_a_tobit_with_half_of_its_responses_censored(kind):
    data = censored(kind)
    seen, hidden = data[data.y.notna()], data[data.y.isna()]
    priors = {"beta": pm.Normal.dist(0, 3), "sigma": pm.HalfNormal.dist(3)}
    model = sz.linear("y ~ offset(o)", data, censored=("low", "high"), priors=priors)
    posterior = sz.fit(model, method="fast", random_seed=0).posterior
    assert posterior.attrs["method"] == "ep"

    (beta, of_beta), (sigma, of_sigma) = dense.gauss(0, 2, 50), dense.gauss(1.2, 3.2, 50)
    beta, sigma = beta[:, None, None], sigma[:, None]
    mean = beta + hidden.o.to_numpy()
    low, high = ((hidden[x].to_numpy() - mean) / sigma for x in ("low", "high"))
    mass = special.ndtr(high) - special.ndtr(low)
    log_joint = stats.norm.logpdf((seen.y - seen.o).to_numpy(), beta, sigma).sum(-1, keepdims=True)
    log_joint += (
        np.log(mass).sum(-1, keepdims=True) + np.log(np.outer(of_beta, of_sigma))[..., None]
    )
    log_joint += stats.norm.logpdf(beta, 0, 3) + stats.halfnorm.logpdf(sigma, scale=3)
    weights = special.softmax(log_joint)

    evidence = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(evidence.log_value - special.logsumexp(log_joint), evidence.mcse)
    imputed = mean + sigma * (stats.norm.pdf(low) - stats.norm.pdf(high)) / mass
    for name, values in {"beta": beta, "sigma": sigma, "y_missing": imputed}.items():
        draws = flat(posterior[name])
        gap = draws.mean(axis=0) - (weights * values).sum(axis=(0, 1))
        assert_within_error(gap, draws.std(axis=0) / np.sqrt(0.9 * len(draws)))

    # Each draw of a response, placed within its own truncated Normal, is uniform.
    y, sd = flat(posterior.y_missing), flat(posterior.sigma)[:, None]
    mean = flat(posterior.beta) + hidden.o.to_numpy()
    start, at, end = (
        special.ndtr((np.asarray(x) - mean) / sd) for x in (hidden.low, y, hidden.high)
    )
    levels = (at - start) / (end - start)
    assert levels.min() >= 0
    assert levels.max() <= 1
    scores = special.ndtri(np.quantile(levels, [0.025, 0.5, 0.975]))
    # The engine's tolerance is a tenth of an sd.
    np.testing.assert_allclose(scores, special.ndtri([0.025, 0.5, 0.975]), atol=0.1)


@pytest.mark.parametrize("name", ["sar", "wcar"])
def test_censoring_beside_groups_agrees_with_importance_sampling(monkeypatch, name):
    from spatial_zoo.inference.fast.direct.posterior import DirectPosterior

    data = dense.places(40).assign(g=np.arange(40) % 4, low=-np.inf, high=5.0)
    data["y"] = data.y.mask(data.y < 5)

    def fit():
        formula = dense.FORMULA + " + (1|g)"
        model = getattr(sz, name)(formula, data, dense.adjacency(data), censored=("low", "high"))
        return sz.fit(model, method="fast", random_seed=0)

    by_sites = fit()
    assert "ep_error" in by_sites.posterior.attrs
    monkeypatch.setattr("spatial_zoo.inference.fast.engine._method", lambda spec: DirectPosterior)
    assert_close_to_nuts(by_sites, fit())
