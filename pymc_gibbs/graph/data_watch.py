"""Tells whether a plan, which holds its model's data as constants, is out of date."""

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_gibbs.algebra.arrays import digest


class DataWatch:
    """Notices when a model's data are no longer those that a plan was built on."""

    def __init__(self, model: pm.Model) -> None:
        roots = [*model.basic_RVs, *model.potentials, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
        cells = [x.container.storage for x in ancestors(roots) if isinstance(x, SharedVariable)]
        self._held = [(cell, cell[0]) for cell in cells if hasattr(cell[0], "shape")]
        self._fingerprint = self._digest()

    def _digest(self) -> bytes:
        parts = [x.tocoo() if sparse.issparse(x) else x for _, x in self._held]
        return digest(*(a for x in parts for a in ([x.data, *x.coords] if sparse.issparse(x) else [np.asarray(x)])))

    def replaced(self) -> bool:
        """By `pm.set_data`. Quick enough to ask at every step."""
        return any(cell[0] is not value for cell, value in self._held)

    def changed(self) -> bool:
        """In any way, in place included."""
        return self.replaced() or self._digest() != self._fingerprint
