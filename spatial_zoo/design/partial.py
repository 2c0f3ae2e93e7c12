"""A design with only some of its terms."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self, override

import numpy as np
import pandas as pd

from spatial_zoo.design.build import Design


@dataclass(frozen=True, eq=False)
class PartialDesign(Design):
    """The `columns` of a whole design, on the same rows and coded as they are there."""

    columns: tuple[int, ...] = ()

    @classmethod
    def of(cls, whole: Design, terms: Sequence[str]) -> Self:
        """Keep the intercept and these terms."""
        places = whole.terms
        columns = [0, *(j for term in terms for j in places[term])]
        kept = {field.name: getattr(whole, field.name) for field in fields(Design)}
        kept["formula"] = f"{whole.response} ~ {' + '.join(terms) or 1}"
        kept["X"] = whole.X[:, columns]
        kept["names"] = tuple(whole.names[j] for j in columns)
        encoded = whole.columns if isinstance(whole, PartialDesign) else range(len(whole.names))
        return cls(**kept, columns=tuple(encoded[j] for j in columns))

    @property
    @override
    def terms(self) -> dict[str, Sequence[int]]:
        kept = ((term, own) for term, own in super().terms.items() if own[0] in self.columns)
        return {term: [self.columns.index(j) for j in own] for term, own in kept}

    @override
    def transform(self, new_data: pd.DataFrame) -> np.ndarray:
        return super().transform(new_data)[:, self.columns]
