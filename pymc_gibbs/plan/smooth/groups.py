"""NUTS over effects that fall into small independent groups, under more hyperparameters than Metropolis could move.

The curvature H has a block for each group, and full rows only for the hyperparameters h. NUTS moves h and e, where
the effects are x = Ah + Se, with A = −Hxx⁻¹ Hxh and S = Hxx^(−1/2). So the effects follow h, and e is nearly white.
The map is linear and is frozen with warm-up, so a poor one costs speed and never correctness.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_gibbs.algebra.calls import call
from pymc_gibbs.algebra.dependence import pattern
from pymc_gibbs.algebra.expression import Node, Var, constant, take, where
from pymc_gibbs.algebra.functions import equal, function, less, minimum
from pymc_gibbs.algebra.slopes import starts
from pymc_gibbs.algebra.terms import split_terms
from pymc_gibbs.kernels.core.control import for_each, store
from pymc_gibbs.kernels.core.sweeps import every
from pymc_gibbs.kernels.linalg.blocks import equal_blocks
from pymc_gibbs.kernels.linalg.products import dense_columns, dense_rows
from pymc_gibbs.kernels.mcmc.nuts import Settings
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.smooth import nuts
from pymc_gibbs.plan.smooth.space import LogDensity
from pymc_gibbs.plan.smooth.updates import SmoothBlock
from pymc_gibbs.plan.update import Refused, Sampler, Update
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.record import Record, end_to_end
from pymc_gibbs.runtime.statements import Assign, Run, Statement

METHOD = f"{nuts.METHOD} on the curvature of groups"
LEAST_EFFECTS = 65  # elements of a variable; the smaller ones are hyperparameters
MOST_HYPERPARAMETERS, LARGEST_GROUP = 100, 12
MOST_ENTRIES = 4_000_000  # of the curvature
PERIOD = 6  # draws, between two measurements of the curvature
FORGETTING = 3.0  # their average weighs the t-th by t to the power of one less than this
STEP = 1e-5  # of the differences of gradients


def by_groups(smooth: SmoothBlock, request: Request) -> Update:
    free = smooth.space.free
    effects = [x for x in free if x.size >= LEAST_EFFECTS]
    above = sum(x.size for x in free if x not in effects)
    if not effects or not 0 < above <= MOST_HYPERPARAMETERS:
        raise Refused("it is not many effects under many hyperparameters")
    if (above + LARGEST_GROUP) * smooth.space.size > MOST_ENTRIES:
        raise Refused("its curvature would take too much memory")
    first = starts(free)
    places = np.concatenate([first[x] + np.arange(x.size) for x in effects])
    groups = places[_groups(smooth.density, effects)]
    move = _ShearedNUTS(smooth.sloped(request), smooth.space.enter, groups, request)
    return smooth.update(METHOD, [*move.statements, *smooth.space.leave], move, Sampler.NUTS)


def _groups(density: Node, effects: Sequence[Var]) -> np.ndarray:
    """A row for each set of elements that terms tie together."""
    rows = []
    for _, statistic in split_terms(density, effects):
        parts = [pattern(statistic, x) for x in effects]
        if any(links is None or np.diff(links.indptr).max() > LARGEST_GROUP for links in parts):
            raise Refused("its effects do not fall into small groups")
        rows.append(sparse.hstack(parts, format="csr"))
    links = sparse.vstack(rows, format="csr")
    group = connected_components(links.T @ links, directed=False)[1]
    sizes = np.bincount(group)
    if not sizes.min() == sizes.max() <= LARGEST_GROUP:
        raise Refused("its effects do not fall into small groups of one size")
    return np.argsort(group, kind="stable").reshape(sizes.size, -1)


class _ShearedNUTS(nuts.NUTS):
    """`groups` are places in the density's `u`. Draws are recorded in `u`, so that they outlast a change of the map."""

    def __init__(self, plain: LogDensity, enter: Sequence[Statement], groups: np.ndarray, request: Request) -> None:
        assert plain.gradient is not None
        (count, d), n, size = groups.shape, groups.size, plain.u.size
        self.groups, self.above = groups, np.setdiff1d(np.arange(size), groups)
        p, order = self.above.size, np.argsort(np.r_[self.above, groups.ravel()])
        self.shear, self.roots, self.inverse_roots = Var("shear", p * n), Var("roots", n * d), Var("roots", n * d)

        def by_blocks(blocks: Var, x: Node) -> Node:
            return call(equal_blocks, count, d, d, blocks, x, size=n)

        def sheared(h: Node) -> Node:
            return call(dense_columns, n, p, self.shear, h, size=n)

        new, pull, joined = Var("sheared", size), Var("gradient", size), Var("joined", size)
        h, e, force = take(new, np.arange(p)), take(new, np.arange(p, size)), take(plain.gradient, groups)
        place = [*end_to_end(joined, [h, sheared(h) + by_blocks(self.roots, e)]), Assign(plain.u, take(joined, order))]
        by_h = take(plain.gradient, self.above) + call(dense_rows, p, n, self.shear, force, size=p)
        slope = [*place, *plain.slope, *end_to_end(pull, [by_h, by_blocks(self.roots, force)])]
        record = Record([plain.u, plain.gradient])
        observe = [*enter, *plain.slope, *record.statements, *self._measuring(plain, plain.gradient)]
        super().__init__(LogDensity(new, plain.value, [], plain.alone, record, observe, pull, slope), request)
        h = take(plain.u, self.above)
        change = end_to_end(new, [h, by_blocks(self.inverse_roots, take(plain.u, groups) - sheared(h))])
        self.statements: list[Statement] = [*enter, *change, self.move, *place]

    def _measuring(self, plain: LogDensity, slope: Var) -> list[Statement]:
        """A step in one place of every group gives a column of each block; a step in a hyperparameter gives its row."""
        size, d = plain.u.size, self.groups.shape[1]
        colour, turns = np.empty(size), d + self.above.size
        colour[self.groups], colour[self.above] = np.arange(d), np.arange(d, turns)
        self.curvature, self.measured = Var("curvature", turns * size), Var("measurements", 1)
        here, pull, turn, table = Var("here", size), Var("pull", size), Var("turn", 1), Var("table", turns * size)
        column = [Assign(plain.u, here + STEP * equal(constant(colour), turn)), *plain.slope]
        column.append(Run(store, size, (pull - slope) / STEP, turn, table))
        change = minimum(FORGETTING / self.measured, 1.0) * (table - self.curvature)
        once: list[Statement] = [
            Assign(here, plain.u),
            Assign(pull, slope),
            Run(for_each, turns, constant(np.arange(turns)), turn, column),
            Assign(self.measured, self.measured + 1),
            Assign(self.curvature, self.curvature + where(less(function("abs", table), 1e100), change, 0.0)),
        ]
        return [Run(every, constant(PERIOD), Var("wait", 1), once, sometimes=True)]

    def start(self, machine: Machine, tuning: bool) -> None:
        super().start(machine, tuning)
        unit = np.tile(np.eye(self.groups.shape[1]), (len(self.groups), 1))
        machine.load({self.shear: 0.0, self.roots: unit, self.inverse_roots: unit})

    def in_own_coordinates(self, machine: Machine, rows: np.ndarray) -> np.ndarray:
        """It fits the map first."""
        (count, d), p = self.groups.shape, self.above.size
        curvature = machine[self.curvature].reshape(d + p, -1)[:, self.groups]
        blocks = curvature[:d].transpose(1, 0, 2)
        values, vectors = np.linalg.eigh((blocks + blocks.mT) / 2)
        values = np.maximum(np.abs(values), 1e-3 * np.median(np.abs(values)) or 1.0)
        roots, inverse_roots = (vectors * values[:, None] ** power @ vectors.mT for power in (-0.5, 0.5))
        shear = -(curvature[d:].transpose(1, 0, 2) @ roots @ roots).transpose(1, 0, 2).reshape(p, -1)
        machine.load({self.shear: shear, self.roots: roots, self.inverse_roots: inverse_roots})
        Settings(machine[self.memory]).known = 0

        def by_blocks(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
            return (x.reshape(-1, count, d).transpose(1, 0, 2) @ matrices).transpose(1, 0, 2).reshape(x.shape)

        (h, x), (by_h, by_x) = ((half[:, self.above], half[:, self.groups.ravel()]) for half in np.hsplit(rows, 2))
        return np.hstack([h, by_blocks(inverse_roots, x - h @ shear), by_h + by_x @ shear.T, by_blocks(roots, by_x)])
