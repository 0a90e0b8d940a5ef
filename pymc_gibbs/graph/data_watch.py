"""Tells whether a plan, which holds its model's data as constants, is out of date."""

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_gibbs.algebra.arrays import digest
from pymc_gibbs.graph.captured import shared_variables


class DataWatch:
    """Notices when a model's data or variables are no longer those that a plan was built on."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        self._parts = self._present_parts()
        observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        roots = [*model.basic_RVs, *model.potentials, *model.deterministics, *observations]
        cells = [x.container.storage for x in dict.fromkeys(shared_variables(roots))]
        self._held = [(cell, cell[0]) for cell in cells if hasattr(cell[0], "shape")]
        self._fingerprint = self._digest()

    def _present_parts(self) -> list[object]:
        model = self._model
        initial = [model.rvs_to_initial_values.get(rv) for rv in model.free_RVs]
        transforms = [model.rvs_to_transforms.get(rv) for rv in model.free_RVs]
        return [*model.basic_RVs, *model.potentials, *model.deterministics, *initial, *transforms]

    def _digest(self) -> bytes:
        parts = [x.tocoo() if sparse.issparse(x) else x for _, x in self._held]
        return digest(*(a for x in parts for a in ([x.data, *x.coords] if sparse.issparse(x) else [np.asarray(x)])))

    def replaced(self) -> bool:
        """By `pm.set_data`. Quick enough to ask at every step."""
        for cell, value in self._held:  # noqa: SIM110, since a generator costs several times as much
            if cell[0] is not value:
                return True
        return False

    def changed(self) -> bool:
        """In any way: data written in place, or a variable or Potential added, included."""
        rebuilt = list(map(id, self._parts)) != list(map(id, self._present_parts()))
        return rebuilt or self.replaced() or self._digest() != self._fingerprint
