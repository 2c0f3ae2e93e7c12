import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def houses():
    rng = np.random.default_rng(0)
    n = 24
    return pd.DataFrame(
        {
            "price": rng.uniform(50, 300, n),
            "rooms": rng.integers(1, 8, n),
            "crime": rng.uniform(1, 9, n),
            "age": rng.integers(1, 90, n),
            "type": np.resize(["semi", "flat", "detached"], n),
            "year": np.resize([1994, 1993], n),
        },
        index=pd.Index([f"h{i}" for i in range(n)], name="id"),
    )
