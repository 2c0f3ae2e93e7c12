"""Posteriors and marginal likelihoods against reference files and published tables."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import spatial_zoo as sz
from tests.checks import assert_mean, assert_within_error, flat

GLASGOW = "log(price) ~ rooms + log(crime) + sales + log(driveshop) + type"


@pytest.fixture(scope="module")
def glasgow(shared_data):
    data = gpd.read_file(shared_data / "glasgow.gpkg").set_index("area_id")
    queen = sz.weights.read(shared_data / "glasgow_queen.gal")
    return data, {"queen": queen, "knn7": sz.weights.knn(data, 7)}


@pytest.fixture(scope="module")
def south(shared_data):
    data = gpd.read_file(shared_data / "south.gpkg").set_index("FIPSNO")
    xy = shapely.get_coordinates(shapely.centroid(data.geometry.to_numpy()))
    miles = 69.09 * cdist(xy, xy) + np.diag(np.full(len(xy), np.inf))
    queen = sz.weights.read(shared_data / "south_queen.gal")
    return data, {"queen": queen, "d70": (miles < 70) * 1.0, "d100": (miles < 100) * 1.0}


@pytest.mark.parametrize(
    ("source", "position"),
    [*(("glasgow", i) for i in range(49)), *(("south", i) for i in range(24))],
)
def test_reference_row(source, position, reference, request):
    file, (data, graphs) = reference(source), request.getfixturevalue(source)
    assert len(file["fits"]) == {"glasgow": 49, "south": 24}[source]
    row = file["fits"][position]
    model = getattr(sz, row["model"])(
        file["meta"]["formula"],
        data,
        graphs[row["graph"]],
        priors=row["priors"],
        durbin=row.get("durbin", False),
        splines=sz.Splines(**row["splines"]) if "splines" in row else None,
        standardize=source == "glasgow",
    )
    posterior = sz.fit(model, draws=2500, random_seed=position).posterior
    known = [j for j, value in enumerate(row["beta_mean"]) if value is not None]
    assert_mean(flat(posterior.beta)[:, known], [row["beta_mean"][j] for j in known])
    assert_mean(flat(posterior.sigma), row["sigma_mean"])
    if "rho_mean" in row:
        rho = flat(posterior.rho)
        assert_mean(rho, row["rho_mean"])
        assert_mean((rho - row["rho_mean"]) ** 2, row["rho_sd"] ** 2)
        assert_mean(rho[:, None] < row["rho_95"], [0.025, 0.975])
    if "log_marginal_likelihood" in row:
        expected = row["log_marginal_likelihood"]
        assert sz.marginal_likelihood(model, "quadrature").log_value == pytest.approx(
            expected, abs=1e-3
        )
        sampled = sz.marginal_likelihood(model, random_seed=position)
        assert sampled.mcse <= 0.01
        # The file has eight significant digits.
        rounding = 10.0 ** (np.floor(np.log10(abs(expected))) - 7) / np.sqrt(12)
        assert_within_error(sampled.log_value - expected, np.hypot(sampled.mcse, rounding))


@pytest.mark.parametrize(
    ("name", "graph", "rho", "slopes", "dic", "effects"),
    [
        ("mess", "queen", (-0.290, -0.414, -0.164), (0.188, -0.121), -53.2, (0.189, 0.062, 0.251)),
        ("mess", "knn7", (-0.523, -0.682, -0.368), (0.179, -0.122), None, None),
        ("mess_durbin", "queen", (-0.480, -0.643, -0.320), (0.206, -0.120), None, None),
        ("sar", "queen", (0.290, 0.179, 0.398), (0.187, -0.117), -55.0, (0.190, 0.074, 0.264)),
        ("sar", "knn7", (0.461, 0.345, 0.571), (0.179, -0.117), -83.8, None),
    ],
)
def test_strauss_mezzetti_and_leorato(glasgow, name, graph, rho, slopes, dic, effects):
    model = getattr(sz, name)(GLASGOW, glasgow[0], glasgow[1][graph], priors="conjugate")
    # So many draws that their own error is small beside the 0.005 allowed for the paper's MCMC.
    idata = sz.fit(model, draws=100_000, random_seed=0)
    draws = flat(idata.posterior.rho)
    assert (draws.mean(), *np.quantile(draws, [0.025, 0.975])) == pytest.approx(rho, abs=0.005)
    assert flat(idata.posterior.beta)[:, 1:3].mean(axis=0) == pytest.approx(slopes, abs=0.002)
    fewer = idata.isel(draw=slice(10_000))
    if dic is not None:
        assert sz.information_criteria(model, fewer)["dic"] == pytest.approx(dic, abs=0.5)
    if effects is not None:
        table = sz.impacts_summary(sz.impacts(model, fewer))
        assert list(table.loc["rooms", "mean"]) == pytest.approx(effects, abs=0.002)


@pytest.mark.parametrize(("name", "priors"), [("mess", "default"), ("wcar", "jeffreys")])
@pytest.mark.slow
def test_bridge_sampling_agrees_with_quadrature(glasgow, name, priors):
    model = getattr(sz, name)(GLASGOW, glasgow[0], glasgow[1]["queen"], priors=priors)
    bridge = sz.marginal_likelihood(model, "bridge", random_seed=0)
    assert bridge.mcse < 0.02
    exact = sz.marginal_likelihood(model, "quadrature")
    assert_within_error(bridge.log_value - exact.log_value, bridge.mcse)
