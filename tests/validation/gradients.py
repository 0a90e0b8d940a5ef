"""Asserts that a model is read with no callback, and that its gradient and its transforms are right."""

import contextlib
from functools import partial

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.math import Max, Min

from pymc_gibbs.algebra.calls import python_ops
from pymc_gibbs.algebra.derivatives import gradient
from pymc_gibbs.algebra.expression import add, constant, substitute, total
from pymc_gibbs.algebra.optimise import optimise
from pymc_gibbs.graph.evaluation.numeric import Walker
from pymc_gibbs.graph.evaluation.performing import perform
from pymc_gibbs.graph.evaluation.rounding import rounding_error
from pymc_gibbs.graph.transforms.coding import coding
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.starts import Starts
from pymc_gibbs.runtime.evaluator import Evaluator
from tests.drivers.tools import PYMC_6
from tests.validation.oracle import uncompiled

STEP = 1e-5
# PyTensor takes seconds to build their gradients, and cannot run that of the last without a C compiler.
SLOW = (Scan, ps.GammaInc, ps.GammaIncC, ps.BetaInc, ps.Hyp2F1)
# PyMC 5 cannot build the density of some mixtures, nor evaluate the gradient of some loops.
PYMC_5_FAILURES = () if PYMC_6 else (ValueError,)


class _ByPyTensor(Walker):
    def scan(self, node, inputs):
        return perform(node, inputs)


def differences(evaluate, point, v, step=STEP):
    """The Jacobian of the first result by `v`, from central differences."""
    ends = [[evaluate(point | {v: point[v] + sign * step * x})[0] for x in np.eye(v.size)] for sign in (1, -1)]
    return np.subtract(*ends).T / (2 * step)


def error_of_differences(evaluate, point, v, step=STEP):
    """What they lose to the length of their step, and to the sizes of the function and of `v`."""
    found = [differences(evaluate, point, v, share * step)[0] for share in (0.7, 1, 2)]
    return 2 * np.ptp(found, axis=0).max() + 1e-15 * (abs(evaluate(point)[0][0]) + abs(found[1] * point[v])) / step


def best_step(evaluate, point, v):
    """At an extreme scale the usual step may reach a pole. A shorter one is taken if it leaves more digits."""
    errors = [error_of_differences(evaluate, point, v, step).max() for step in (STEP, STEP / 100)]
    sizes = [np.abs(differences(evaluate, point, v, step)).max() for step in (STEP, STEP / 100)]
    return STEP / 100 if errors[1] * sizes[0] < errors[0] * sizes[1] else STEP


def pymcs_gradient(model, names, patient=False):
    """The graphs of PyMC's own log density, in its own coordinates, and of PyTensor's gradient if it has one."""
    logp, inputs = model.logp(jacobian=False), [model.rvs_to_values[model[name]] for name in names]
    ops = [getattr(x.owner.op, "scalar_op", x.owner.op) for x in ancestors([logp]) if x.owner]
    # Where elements tie for a maximum, PyTensor gives each of them the whole derivative.
    may_tie = any(isinstance(x.owner.op, Max | Min) for x in ancestors([logp]) if x.owner)
    # Its gradient of a sparse matrix in a dense product fails an assertion. Differences serve there too.
    has_sparse = any(hasattr(x.type, "format") for x in ancestors([logp]))
    if not (may_tie or has_sparse) and (patient or not any(isinstance(op, SLOW) for op in ops)):
        with contextlib.suppress(NotImplementedError, NullTypeGradError):
            return logp, pytensor.grad(logp, inputs, disconnected_inputs="ignore")
    return logp, [None] * len(names)


def count_agreeing(ours, true, allowed, lost, name):
    """Where they differ by more than is allowed, `lost()` must cover it. Those elements do not count."""
    gaps = np.where(ours == true, 0, np.abs(ours - true))
    if not (gaps <= allowed).all():
        error = np.nan_to_num(np.ravel(lost()), nan=np.inf, posinf=np.inf)
        assert ((gaps <= allowed + error) | np.isinf(error)).all(), f"{name}: {ours} is not {true}, within {error}"
    return np.count_nonzero(gaps <= allowed)


def check_transform(unknown, point, rng):
    """It finds the present value again, and its log Jacobian changes as the volume that it sweeps out does."""
    transform, x, gaps = unknown.transform(), unknown.var, []
    value, present = Evaluator([transform.value, transform.log_jacobian]), Evaluator([transform.present])
    (here,) = present(point)
    np.testing.assert_allclose(value(point | {transform.free: here})[0], point[x], 1e-8, 1e-8)
    weight = rng.normal(size=x.size)
    mixed = total(transform.value * weight) + transform.log_jacobian
    slope = Evaluator([mixed, *gradient(mixed, [transform.free])])
    for _ in range(3):
        there = point | {transform.free: here + rng.normal(size=here.size) / 2}
        moved, log_jacobian = value(there)
        if not np.isfinite(log_jacobian):
            continue  # beyond the family's support
        np.testing.assert_allclose(present(point | {x: moved})[0], there[transform.free], 1e-6, 1e-6)
        np.testing.assert_allclose(slope(there)[1], differences(slope, there, transform.free)[0], 1e-4, 1e-5)
        jacobian = differences(value, there, transform.free)
        gaps.append(np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2 - log_jacobian[0])
    if unknown.kind != "transformed":  # PyMC's own Jacobian defines the posterior of those, right or wrong
        np.testing.assert_allclose(gaps, gaps[0], atol=1e-4)


def assert_gradient(model, transforms=True, callbacks=False, patient=False, extreme=False):
    """Returns the number of elements whose derivatives agree."""
    with uncompiled():
        posterior, rng = Posterior(model), np.random.default_rng(1)
        graph, target = posterior.graph, posterior.target
        smooth = [u for v, u in target.unknowns.items() if v.size and not v.integer]
        point = Starts(target).disperse(target.point, [u.var for u in smooth], rng)
        logp = add(constant(0.0), *(total(factor.logp) for factor in target.factors))
        if callbacks and python_ops([logp], list(point)):
            return 0
        assert python_ops([logp], list(point)) == [], python_ops([logp], list(point))
        codings = {name: coding(graph, name) for name in graph.unknowns}
        coded = dict(
            zip(
                [c.coded for c in codings.values()],
                Evaluator([c.encoded for c in codings.values()])(point),
                strict=True,
            )
        )
        for name in reversed(codings):
            logp = substitute(logp, {graph.unknowns[name].var: codings[name].decoded})
        logp = optimise(logp)
        smooth = [u for u in smooth if codings[u.name].coded.size]  # a simplex of length one has no coordinate
        inputs = [codings[u.name].coded for u in smooth]
        ours = Evaluator([logp, *gradient(logp, inputs)])
        values = {c.key: coded[c.coded].reshape(c.shape).astype(c.dtype) for c in codings.values()}
        given = {x: values[x.name] for x in model.value_vars}
        walker = _ByPyTensor(given, checks=model.check_bounds)
        density, slopes = pymcs_gradient(model, [u.name for u in smooth], patient)

        def lost_by(x):
            """Only a model with extreme scales may have cost the truth its digits."""
            return rounding_error(x, given, model.continuous_value_vars, model.check_bounds) if extreme else 0.0

        (value, *found), true, count = ours(coded), walker(density), 0
        size = abs(true) if np.isfinite(true) else 0.0  # an infinite allowance would pass anything
        if not (extreme and true == -np.inf):  # as PyMC's is at a logit of 1,700; differences then check the gradient
            count_agreeing(value, true, 2e-5 + 2e-6 * size, partial(lost_by, density), "the density")
        for v, slope, graph in zip(inputs, found, slopes, strict=True):
            expected, lost = np.nan, partial(lost_by, graph)
            with contextlib.suppress(*PYMC_5_FAILURES):
                expected = expected if graph is None else np.ravel(walker(graph))
            if not (np.isfinite(true) and np.isfinite(expected).all()):
                step = best_step(ours, coded, v) if extreme else STEP
                expected = differences(ours, coded, v, step)[0]
                lost = partial(error_of_differences, ours, coded, v, step) if extreme else float
            allowed = 1e-5 * (1 + np.abs(expected) + np.abs(expected).max())
            count += count_agreeing(slope, expected, allowed, lost, v.name)
    for unknown in smooth if transforms else ():
        if unknown.transform:
            check_transform(unknown, point, rng)
    return count
