"""Holds an expression, as we read it, to what PyTensor's own lazy machine computes for it."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.link.vm import VMLinker
from pytensor.scan.utils import until
from scipy import sparse

from pymc_gibbs.algebra.calls import python_ops
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.validation.gradients import differences
from tests.validation.oracle import uncompiled

LAZY = Mode(VMLinker(use_cloop=False, c_thunks=False, lazy=True), None)
NAMES = {"np": np, "pm": pm, "pt": pt, "ps": ps, "sparse": sparse, "until": until, "ifelse": pytensor.ifelse}
NAMES["scan"] = partial(pytensor.scan, return_updates=False, mode=LAZY)
POINTS = [(0.7, 1), (-1.2, 2), (1.9, 3), (-0.3, 4), (0.2, 5)]  # of `a` and `k`


def model_of(source, names):
    """`a` is a real number, `x` holds six, and `k` is from 1 to 5. `y` holds six constants."""
    with pm.Model() as model:
        own = {"a": pm.Normal("a"), "x": pm.Normal("x", shape=6), "k": pm.DiscreteUniform("k", 1, 5)}
        found = eval(source, NAMES | names | own | {"y": pt.as_tensor(np.arange(1.5, 7))})
        values = pt.concatenate(
            [pt.as_tensor(part).ravel() for part in (found if isinstance(found, list | tuple) else [found])]
        )
        pm.Potential("sum", (values * pt.cos(1.0 + pt.arange(values.shape[0]))).sum())
    return model


def assert_as_in_pytensor(source, in_python=False, smooth=True, **names):
    """The value at each of the points, and if it is `smooth` the gradient, by differences of PyTensor's values."""
    with uncompiled():
        model = model_of(source, names)
        posterior = Posterior(model)
        assert posterior.checked and not posterior.graph.unreadable, posterior.graph.unreadable
        inputs = {rv: rv.type() for rv in model.free_RVs}
        output = clone_replace(model["sum"], inputs)
        truth = pytensor.function(list(inputs.values()), output, mode=LAZY, on_unused_input="ignore")
        a, x, k = posterior.target.unknowns
        ours = sum(factor.logp for factor in posterior.graph.factors if factor.name == "sum")
        assert bool(python_ops([ours])) == in_python, python_ops([ours])
        slopes = gradient(optimise(ours), [a, x]) if smooth else []
        evaluate = Evaluator([ours, *slopes, *(rows for _, rows in posterior.graph.range_conditions)])

        def true(point):
            with np.errstate(all="ignore"):
                return [np.ravel(truth(point[a][0], point[x], int(point[k][0])))]

        for seed, (real, count) in enumerate(POINTS):
            point = {a: np.array([real]), x: np.random.default_rng(seed).normal(size=6), k: np.array([count], float)}
            value, *rest = evaluate(point)
            np.testing.assert_allclose(value, true(point)[0], 1e-9, 1e-12, equal_nan=False)
            assert all(rows.all() for rows in rest[len(slopes) :]), "something is taken to be out of range"
            for v, slope in zip([a, x], rest[: len(slopes)], strict=False):
                np.testing.assert_allclose(slope, differences(true, point, v)[0], 1e-5, 1e-6, equal_nan=False)
    return posterior
