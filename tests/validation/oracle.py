"""A model's log density by PyMC and PyTensor's Python ops alone.

From the package come only its rounding error, and the integrals of PyMC's densities that stand for its tails.
"""

import re
from copy import deepcopy
from functools import cached_property, partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob import conditional_logp, transformed_conditional_logp
from pymc.logprob.rewriting import logprob_rewrites_db
from pymc.logprob.utils import ParameterValueError, local_remove_check_parameter, replace_rvs_by_values
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import SequentialGraphRewriter, in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import BinomialRV
from pytensor.tensor.random.op import RandomVariable

from pymc_gibbs.graph.distributions.written_tails import probabilities_in
from pymc_gibbs.graph.evaluation.reference import Value

PYTHON = Mode("py", None)
# PyTensor would turn x / 49 * 49 into x, which moves a value across a step.
NO_ALGEBRA = RewriteDatabaseQuery(include=["basic"], exclude=["pre-canonicalize", "post-canonicalize"])
ENDS = {ps.Sigmoid: (0, 1), ps.Erf: (-1, 1), ps.Erfc: (0, 2)}  # values that these reach only by rounding


def _with_whole_trials():
    """NumPy's binomial refuses whole numbers of a float type, which is what `pm.Data` makes of a plain integer."""
    return mock.patch.object(BinomialRV, "rng_fn", lambda _, rng, n, p, size: rng.binomial(np.int64(n), p, size))


def uncompiled():
    """Inner graphs and constant folding take their mode from the configuration."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", traceback__limit=0)


def without_algebra():
    """`Model.logp` then keeps the arithmetic that was written, as the oracle does."""
    as_written = partial(transformed_conditional_logp, ir_rewriter=logprob_rewrites_db.query(NO_ALGEBRA))
    return mock.patch("pymc.model.core.transformed_conditional_logp", as_written)


class Evaluation:
    """A graph as a function, by each op's own `perform`. A call repeats only what its changed inputs reach."""

    def __init__(self, inputs, outputs):
        self.inputs, self.outputs, self.nodes = inputs, outputs, list(toposort(outputs, inputs))
        self.values, self.is_lazy = {}, any(map(_is_if_else, self.nodes))
        for node in self.nodes:
            node.op.prepare_node(node, None, None, "py")

    def __call__(self, *arguments):
        values, self.values = self.values, {}  # after an error nothing is known
        changed = {x for x, new in zip(self.inputs, arguments, strict=True) if not np.array_equal(values.get(x), new)}
        values |= zip(self.inputs, arguments, strict=True)

        def value_of(x):
            return values[x] if x in values else x.data if isinstance(x, Constant) else x.get_value()

        for node in self.nodes:
            if node.outputs[0] not in values or not changed.isdisjoint(node.inputs):
                values |= zip(node.outputs, self._results(node, list(map(value_of, node.inputs))), strict=True)
                changed.update(node.outputs)
        self.values, results = values, list(map(value_of, self.outputs))
        for error in (x for x in results if isinstance(x, Exception)):
            raise error
        return results

    def _results(self, node, arguments):
        """An error is a value, until it is known not to lie on a branch that an `ifelse` leaves."""
        if _is_if_else(node) and not isinstance(arguments[0], Exception):
            return arguments[1 : 1 + node.op.n_outs] if arguments[0] else arguments[1 + node.op.n_outs :]
        for error in (x for x in arguments if isinstance(x, Exception)):
            return [error] * len(node.outputs)
        try:
            return _performed(node, arguments)
        except (ValueError, IndexError) as error:
            if not self.is_lazy:
                raise
            return [error] * len(node.outputs)


def _is_if_else(node):
    return type(node.op).__name__ == "IfElse"


def _performed(node, arguments):
    if isinstance(node.op, Elemwise) and node.outputs[0].dtype == "float32" and node.op.scalar_op.nout == 1:
        # PyMC 5 takes functions of round constants in single precision: √2, or the log-gamma of a shape of a million.
        if not isinstance(scalar := node.op.scalar_op, ps.Cast):
            return [np.vectorize(scalar.impl, [float])(*(np.asarray(x, float) for x in arguments))]
    cells = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, [deepcopy(x) for x in arguments] if node.op.destroy_map else arguments, cells)
    except ValueError as error:
        # PyMC 5 draws a mixture's components to learn their shape, so NumPy may reject a parameter first.
        if isinstance(node.op, RandomVariable) or re.search(r"error: \w+_rv\{|repeats may not contain neg", str(error)):
            raise ParameterValueError from error
        raise
    return [cell[0] for cell in cells]


class Oracle:
    """Points hold untransformed values by name. A value that its transform cannot reach has density zero."""

    def __init__(self, model):
        free = {rv: rv.type(rv.name) for rv in model.free_RVs}
        values = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        trips = [
            (transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs) - rv)
            / (1 + 1e-12 * abs(rv))  # a huge value comes back only to its own precision
            for rv in free
            if (transform := model.rvs_to_transforms.get(rv)) is not None
        ]
        try:
            logps = conditional_logp(values, warn_rvs=False, ir_rewriter=SequentialGraphRewriter())
        except NotImplementedError:  # PyMC's rewrites are slow, and only censoring needs them
            logps = conditional_logp(values, warn_rvs=False, ir_rewriter=logprob_rewrites_db.query(NO_ALGEBRA))
        self.model, self.values, named = model, values, {value: rv.name for rv, value in values.items()}
        self.terms = [named[value] for value in logps]
        self.discrete = [value.dtype.startswith(("int", "bool")) for value in logps]
        self.names = [x.name for x in model.deterministics]
        others = replace_rvs_by_values([*model.potentials, *trips, *model.deterministics], rvs_to_values=values)
        self.inputs, self.ends = list(free.values()), np.cumsum([len(logps) + len(model.potentials), len(trips)])
        outputs = [pt.as_tensor(x) for x in (*logps.values(), *others)]
        if not model.check_bounds:
            outputs = rewrite_graph(outputs, include=[], custom_rewrite=in2out(local_remove_check_parameter))
        self.function = Evaluation(self.inputs, outputs)
        self.links = [x for x in ancestors(outputs) if x.owner and type(getattr(x.owner.op, "scalar_op", 0)) in ENDS]

    @cached_property
    def _link_function(self):
        return Evaluation(self.inputs, [y for x in self.links for y in (x.owner.inputs[0], x)])

    def _outputs(self, point, function=None):
        with np.errstate(all="ignore"), _with_whole_trials():
            return (function or self.function)(*(np.asarray(point[x.name]).astype(x.dtype) for x in self.inputs))

    def rounds_a_probability(self, point):
        """Whether a link has taken a finite number to exactly 0 or 1."""
        values = self._outputs(point, self._link_function) if self.links else []
        return any(
            (np.isfinite(x) & np.isin(y, ENDS[type(link.owner.op.scalar_op)])).any()
            for link, x, y in zip(self.links, values[::2], values[1::2], strict=True)
        )

    def _value(self, output, point):
        given = {x: np.asarray(point[x.name]).astype(x.dtype) for x in self.inputs}
        continuous = [x for x in given if x.dtype.startswith("float")]
        return Value(output, given, continuous, self.model.check_bounds).with_integrals()

    def _error_of(self, output, point):
        with np.errstate(all="ignore"):
            return self._value(output, point).rounding_error()

    @cached_property
    def _with_tails(self):
        return [k for k, x in enumerate(self.function.outputs[: self.ends[0]]) if any(probabilities_in(x))]

    def rounding_error(self, point):
        return sum(self._error_of(x, point).sum() for x in self.function.outputs[: self.ends[0]])

    def is_undefined(self, name, point):
        """For each element of a Deterministic, whether PyTensor has no value for it, as after an overflow."""
        return np.isinf(self._error_of(self._deterministics.outputs[self.names.index(name)], point))

    def deterministics(self, point):
        return dict(zip(self.names, self._outputs(point, self._deterministics), strict=True))

    @cached_property
    def _deterministics(self):
        return Evaluation(self.inputs, self.function.outputs[self.ends[1] :])

    @cached_property
    def _parameters(self):
        rvs = [rv for rv in self.model.basic_RVs if isinstance(rv.owner.op, RandomVariable)]
        parameters = [x for rv in rvs for x in rv.owner.op.dist_params(rv.owner)]
        return Evaluation(self.inputs, replace_rvs_by_values(parameters, rvs_to_values=self.values))

    def has_a_huge_parameter(self, point):
        """Whether no double holds the square of some distribution's parameter."""
        return any((np.abs(x) > 1e150).any() for x in self._outputs(point, self._parameters))

    def is_improper_at_zero(self, point, name, without):
        """Whether each factor of a thousand nearer 0, in one element, holds as much mass as the last."""

        def log_mass(k, factor):
            x = point[name].copy()
            x.flat[k] *= factor
            return self.logp(point | {name: x}, without)[0] + np.log(factor)

        return any(-np.inf < log_mass(k, 1e-9) <= log_mass(k, 1e-12) + 1e-6 for k in range(point[name].size))

    def draws(self, names, point, count):
        """Joint draws of some variables by PyMC, given the others."""
        model = self.model
        given = {rv: point[rv.name] for rv in model.free_RVs if rv.name not in names}
        given |= {rv: model.rvs_to_values[rv].eval(mode=PYTHON) for rv in model.observed_RVs}
        constants = {rv: rv.type.make_constant(np.asarray(x, rv.dtype)) for rv, x in given.items()}
        with np.errstate(all="ignore"), _with_whole_trials():
            return pm.draw(clone_replace([model[name] for name in names], constants), count, 0, mode=PYTHON)

    def logp(self, point, without=()):
        """The log density, and a bound on its rounding error. The terms `without` must be finite, and are left out."""
        try:
            outputs = self._outputs(point)
        except (ParameterValueError, IndexError):
            return -np.inf, 0.0
        with np.errstate(all="ignore"):
            for k in self._with_tails:
                outputs[k] = np.concatenate(list(self._value(self.function.outputs[k], point).chunks()), axis=None)
        terms, trips = outputs[: self.ends[0]], outputs[self.ends[0] : self.ends[1]]
        size = 1 + max(np.abs(x).max(initial=0) for x in point.values())
        value = sum(float(np.sum(x, dtype=float)) for x in terms)
        if not np.isfinite(value) or not all((np.abs(x) < min(1e-6 * size, 3)).all() for x in trips):
            return -np.inf, 0.0
        # Without rewrites a small probability is 1 minus another, and PyMC 5 holds constants in float32.
        small = [terms[k] for k, is_discrete in enumerate(self.discrete) if is_discrete and k not in self._with_tails]
        lost = sum(np.exp(np.minimum(-x, 700)).sum() for x in small)
        value -= sum(
            float(np.sum(x, dtype=float)) for x, name in zip(terms, self.terms, strict=False) if name in without
        )
        return value, 1e-6 * sum(np.abs(x).sum() + x.size for x in terms) + 1e-14 * lost
