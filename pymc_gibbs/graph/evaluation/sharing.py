"""Evaluates many graphs at one point, in time that is linear in the size of all of them together."""

from collections.abc import Iterable, Mapping
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_gibbs.graph.evaluation.forgetful import evaluate

LEAST_GRAPHS = 32  # with fewer, what they share is computed for each, a chunk of rows at a time


class Sharing:
    """Each graph is cut where it meets an earlier one, as when a loop builds each step's term on the last step's."""

    def __init__(self, graphs: Iterable[Variable]) -> None:
        roots, earlier = list(dict.fromkeys(graphs)), set[Variable]()
        self._ends: dict[Variable, list[Variable]] = {}
        for root in roots:
            found, seen, ends = [root], {root}, []
            for x in found:
                if x.owner is None or (x in earlier and isinstance(x.type, pt.TensorType)):
                    ends.append(x)
                else:
                    found += [y for y in dict.fromkeys(x.owner.inputs) if y not in seen]
                    seen.update(x.owner.inputs)
            self._ends[root] = ends
            earlier.update(found if len(roots) >= LEAST_GRAPHS else ())
        self._cuts = list(dict.fromkeys(x for ends in self._ends.values() for x in ends if x.owner is not None))

    def inputs(self, given: Mapping[Variable, Any], checks: bool) -> dict[Variable, Mapping[Variable, Any]]:
        """For each graph, the values from which it can be evaluated."""
        try:
            known = {**given, **dict(zip(self._cuts, evaluate(self._cuts, given, checks), strict=True))}
        except Exception:  # perhaps in a branch that is not taken; if it is, its own graph will raise
            return dict.fromkeys(self._ends, given)
        return {root: {x: known[x] for x in ends if x in known} for root, ends in self._ends.items()}
