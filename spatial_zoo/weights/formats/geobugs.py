"""GeoBUGS's adjacency lists. libpysal's reader never checks that `num` and `adj` agree."""

import re

import numpy as np
import pandas as pd

from spatial_zoo.errors import WeightsError
from spatial_zoo.weights.alignment.links import listed_links
from spatial_zoo.weights.formats.source import Contents, File

_FIELD = r"(?<![\w.]){}\s*=\s*"


def is_geobugs(file: File) -> bool:
    """Whether the text gives a vector named `adj`."""
    return "adj" in file.text and re.search(_FIELD.format("adj"), file.text) is not None


def read_geobugs(file: File) -> Contents:
    """Read `num` neighbours for each place from `adj`, with `weights` if there are any."""
    text = re.sub(r"#[^\r\n]*", "", file.text)
    counts, neighbors = _whole_numbers(text, "num"), _whole_numbers(text, "adj")
    weighted = re.search(_FIELD.format("weights"), text) is not None
    values = _vector(text, "weights") if weighted else np.ones(len(neighbors))
    if not counts.sum() == len(neighbors) == len(values):
        raise WeightsError(
            f"num counts {counts.sum():,} neighbours, but adj lists {len(neighbors):,}"
            + (f" and weights {len(values):,}" if weighted else "")
            + ". Export the adjacency list again."
        )
    ids = pd.RangeIndex(1, len(counts) + 1)
    links = listed_links(ids, counts.tolist(), neighbors.tolist(), values)
    return Contents(links, len(ids), weighted)


def _vector(text: str, name: str) -> np.ndarray:
    found = re.findall(_FIELD.format(name) + r"c\s*\(([^()]*)\)", text)
    try:
        (items,) = found
        # R marks a whole number with an L.
        return np.array([float(item.strip().removesuffix("L")) for item in items.split(",")])
    except ValueError:
        raise WeightsError(
            f"A GeoBUGS list should give {name} once, as numbers with commas between them: "
            f"{name} = c(2, 1, 3)."
        ) from None


def _whole_numbers(text: str, name: str) -> np.ndarray:
    values = _vector(text, name)
    if not ((values >= 0) & (values < 2**31) & (values == np.round(values))).all():
        raise WeightsError(f"{name} must hold whole numbers of zero or more. Correct the list.")
    return values.astype(np.int64)
