"""Jobs that are easily slow: a design of many dummies, and the first fit of a new process."""

import numpy as np

from benchmarks import synthetic

PLACES, DUMMIES = 3_107, 260
FORMULA = f"{synthetic.FORMULA} + C(district)"
#: Each model, with its true rho and the seconds that it may take.
WIDE = {"sar": (0.6, 1), "sem": (0.6, 3), "mess_error": (-0.9, 6)}


def districts(name):
    """Return a map whose places lie in compact districts, each with an effect, and its graph."""
    data = synthetic.places(PLACES)
    W, xy = synthetic.triangulation(data), data[list(synthetic.XY)].to_numpy()
    district = np.linalg.norm(xy[:, None] - xy[: DUMMIES + 1], axis=-1).argmin(axis=1)
    data = synthetic.with_response(name, data, W, WIDE[name][0])
    effects = np.random.default_rng(2).normal(size=DUMMIES + 1)
    return data.assign(district=district, y=data.y + effects[district]), W
