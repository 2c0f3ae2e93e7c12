"""Components: the terms B a that a model adds to Z beta."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self, override

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Values
from spatial_zoo.design.groups import Columns, Grouping, labels_of
from spatial_zoo.design.spellings import find_look_alikes
from spatial_zoo.latent.gmrf import GMRF, Point
from spatial_zoo.latent.hyperparameter import Hyperparameter, Scale
from spatial_zoo.priors.scalars import half_normal
from spatial_zoo.weights.alignment.ids import find, id_keys


def indicator(codes: np.ndarray, levels: int) -> sparse.csr_array:
    """Return the projector that gives each row the value of the level in `codes`."""
    rows = len(codes)
    return sparse.csr_array((np.ones(rows), codes, np.arange(rows + 1)), shape=(rows, levels))


@dataclass(frozen=True, eq=False)
class Component:
    """The term B a of the linear predictor, where a is sigma times a `gmrf`.

    The `projector` B has a row for each row of the data, and a column for each value of a.
    """

    #: The name of the variable that holds a.
    name: str
    gmrf: GMRF
    projector: sparse.csr_array
    #: The dim along which that variable runs.
    dim: str
    #: What the model puts before the names of its hyperparameters, such as "1|g_" before "sigma".
    prefix: str

    @property
    def levels(self) -> pd.Index:
        """The labels of the values of a."""
        return self.gmrf.levels

    @property
    def scale(self) -> str:
        """The name of its sigma."""
        return f"{self.prefix}sigma"

    def hyperparameters(self, typical_size: float) -> list[Hyperparameter]:
        """Return its scale, with a default prior for terms of a `typical_size`, and its GMRF's."""
        own = self.gmrf.parameters.items()
        shapes = [Hyperparameter.with_prior(self.prefix + name, prior) for name, prior in own]
        return [Scale.of(self.scale, half_normal(typical_size)), *shapes]

    def own[T](self, values: Mapping[str, T]) -> dict[str, T]:
        """Pick its hyperparameters out of a model's, and name them as its GMRF does.

        The spatial field has no prefix, so it is given all of them, and takes what it knows.
        """
        mine = (name for name in values if name.startswith(self.prefix))
        return {name.removeprefix(self.prefix): values[name] for name in mine}

    def from_noise(self, values: Point, noise: np.ndarray) -> np.ndarray:
        """Turn one vector of standard `noise` into a draw of a from its prior."""
        return values[self.scale] * self.gmrf.correlate(self.own(values), noise)

    def on_rows(self, rows: pd.DataFrame) -> Self:
        """Return the component of other rows. Any levels that are new come after the others.

        Each kind of component knows how its rows find their levels. The spatial field has no such
        method, since new places need a new graph, which `analysis/prediction` joins to the old.
        """
        raise NotImplementedError

    def draws_with_new_levels(self, values: Values, rng: np.random.Generator | None) -> np.ndarray:
        """Extend fitted draws of a to the levels that `on_rows` has added.

        The new values are drawn given the fitted ones. Without `rng` they take their means.
        """
        fitted, sigma = values[self.name], values[self.scale][:, None]
        shape = len(fitted), self.gmrf.size - fitted.shape[1]
        if shape[1] == 0:
            return fitted
        noise = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        return np.hstack(
            [fitted, sigma * self.gmrf.continued(self.own(values), fitted / sigma, noise)]
        )

    def rows(self, chosen: np.ndarray | slice) -> Self:
        """Return the component of some of its rows."""
        return replace(self, projector=self.projector[chosen])

    def after(self, earlier: "Component") -> Self:
        """Return the component of an `earlier` one's rows, followed by its own."""
        first = earlier.projector.copy()
        first.resize((first.shape[0], self.gmrf.size))
        return replace(self, projector=sparse.vstack([first, self.projector], format="csr"))


@dataclass(frozen=True, eq=False)
class LevelEffects(Component):
    """One value for each level that some `columns` of the data take, as in (1|g)."""

    columns: Columns

    @classmethod
    def of(cls, name: str, grouping: Grouping, gmrf: Callable[[pd.Index], GMRF]) -> Self:
        """Return the component whose values on the levels of a `grouping` follow a `gmrf`."""
        projector = indicator(grouping.codes, len(grouping.levels))
        # The dim's name is Bambi's, and cannot be one of the model's own.
        dim = f"{grouping.label}__factor_dim"
        return cls(name, gmrf(grouping.levels), projector, dim, f"{name}_", grouping.columns)

    @property
    def label(self) -> str:
        """The names of its columns, as a formula writes them."""
        return ":".join(map(str, self.columns))

    @property
    def codes(self) -> np.ndarray:
        """Each row's position among the levels."""
        return self.projector.indices

    @override
    def on_rows(self, rows: pd.DataFrame) -> Self:
        labels = labels_of(self.columns, rows)
        codes = find(labels, self.levels)
        if (lost := codes < 0).any():
            codes[lost] = find_look_alikes(self.label, labels[lost], self.levels)
        unseen = labels[codes < 0]
        # Two spellings of one label, such as "01" and 1, are one new level.
        keys = id_keys(unseen)
        codes[codes < 0] = self.gmrf.size + pd.factorize(keys)[0]
        gmrf = self.gmrf.extended(unseen[~keys.duplicated()]) if len(unseen) else self.gmrf
        return replace(self, gmrf=gmrf, projector=indicator(codes, gmrf.size))
