"""Evaluates a graph in as little memory as it allows."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import applys_between

from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.interpreter import compiled_trace


class Forgetful(Walker):
    """Frees each value after its last use on the way to some variables."""

    def __init__(self, given: Mapping[Variable, Any], variables: list[Variable], checks: bool) -> None:
        super().__init__(given, checks=checks, shortcut=compiled_trace)
        self.uses = Counter(x for node in applys_between(list(given), variables) for x in node.inputs)
        self.uses.update(variables)

    def used(self, node: Apply) -> None:
        for x in node.inputs:
            self.uses[x] -= 1
            if x.owner is not None and not self.uses[x]:
                self.values.pop(x, None)


def evaluate(variables: list[Variable], given: Mapping[Variable, Any], checks: bool = True) -> list[Any]:
    """Some variables' values, in as little memory as the graph allows."""
    return list(map(Forgetful(given, variables, checks), variables))
