"""Finds mixtures whose components could swap places, which gives modes that a chain seldom moves between."""

from collections.abc import Collection, Sequence

from pymc_gibbs.algebra.dependence import pattern, separates
from pymc_gibbs.algebra.expression import Node, Pick, Var, constant, substitute, walk
from pymc_gibbs.algebra.functions import Function
from pymc_gibbs.graph.model import ModelGraph
from pymc_gibbs.plan.labels import value_count

MOST_TRIED = 16  # classes


def switching_labels(graph: ModelGraph) -> str:
    """The name of a label or `pm.Mixture` with unknown parameters in two of its classes; or ""."""
    unknowns = {u.var for u in graph.unknowns.values()}
    for factor in graph.factors:
        others = unknowns - (factor.value.variables if factor.value else set())
        if factor.label and _two_unknown([part.logp for part in factor.parts[:-1]], factor.label, others):
            return factor.name
        for label in graph.unknowns.values():
            v = label.var
            if v.integer and v.upper - v.lower < float("inf") and v in factor.logp.variables & others:
                chosen = [x for x in factor.parameters.values() if v in x.variables] or [factor.logp]
                own = factor.name == label.name
                if not own and _two_unknown([x for x in chosen if _chooses(v, x)], v, others - {v}):
                    return label.name
    return ""


def _chooses(label: Var, x: Node) -> bool:
    """Neither a change point, which acts through thresholds, nor indicators that share each row."""
    thresholds = [
        node
        for node in walk([x], lambda node: label in node.variables)
        if isinstance(node, Function) and node.name in ("less", "at_most") and node.variables == {label}
    ]
    beyond = any(node is label for node in walk([x], lambda node: node not in thresholds))
    links = pattern(x, label)
    picks = any(isinstance(node, Pick) and label in node.args[1].variables for node in walk([x]))
    return (beyond or value_count(label) == 2) and (links is None or separates(links) or picks)


def _two_unknown(nodes: Sequence[Node], label: Var, unknowns: Collection[Var]) -> bool:
    values = [constant(label.lower + c, label.size) for c in range(min(value_count(label), MOST_TRIED))]
    return sum(any(substitute(x, {label: c}).variables.intersection(unknowns) for x in nodes) for c in values) > 1
