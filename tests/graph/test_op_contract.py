"""What PyTensor promises an op: no call on a branch that is not taken, its declared types, and its own meaning."""

import math
from functools import reduce

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pymc.distributions.continuous import Continuous
from pymc.logprob.abstract import _logprob
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp, ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.c.op import COp
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import NormalRV
from scipy import special

import pymc_gibbs as pg
from pymc_gibbs.graph.ops.linear_algebra import MatrixInverse
from tests.drivers.tools import assert_mean, draws_of, via_pg, via_pm
from tests.graph.by_pytensor import assert_as_in_pytensor

GRID = np.linspace(-7, 8, 3001)
both_drivers = pytest.mark.parametrize("run", [via_pg, via_pm])


class Power(Op):
    """Of positive numbers, with no static shape. Any other call is a failure that nothing can swallow."""

    __props__ = ("exponent",)

    def __init__(self, exponent):
        self.exponent = exponent

    def make_node(self, x):
        return Apply(self, [x], [pt.tensor(shape=[None] * x.ndim)])

    def perform(self, node, inputs, outputs):
        if not (inputs[0] > 0).all():
            pytest.fail(f"called at {inputs[0]}")
        outputs[0][0] = np.asarray(inputs[0] ** self.exponent)

    def grad(self, inputs, pulls):
        return [pulls[0] * self.exponent * Power(self.exponent - 1)(inputs[0])]


root = Power(0.5)
GUARDED_OPS = [
    "ifelse(a > 0, root(a), a**2), ifelse(a <= 0, x, root(a * y) * x)",
    "ifelse(a > 0, ifelse(root(a) > 1, root(root(a) - 1), root(1 - a)), ifelse(k > 2, root(k - 2.0 + 0 * a), a))",
    "ifelse(x[0] > 0, [root(x[0]), y * a], [a, root((0.1 - x[0]) * y)])",
    "scan(lambda x, s: ifelse(x > 0, root(x * y).sum() * s, s + x), [x], [a])",
    "scan(lambda x, s: ifelse(s > 0, root(s) - 1, x**2 + s), [x], [a])",
    "ifelse(a > 0, scan(lambda s: root(s * y[:2]), None, [a * y[:2]], n_steps=3)[-1], x[:2])",
    "scan(lambda t, y, s: ifelse(t > 1, root(y) * s, s), [pt.arange(6), y - 3], [a])",
    "ifelse(pt.constant(False), root(a), a) + ifelse(a > 0, root(a), a)",
]
GUARDED = [
    "ifelse(k < 3, x[2 * k], a), ifelse(k > 1, x[: k - 1][-1], a)",
    "ifelse(a > 0, y[pt.sqrt(a).astype(int)] * pt.sqrt(a), a)",
    "ifelse(a > 0, pt.linalg.cholesky(a * np.eye(2) + a / 2) @ x[:2], x[2:4])",
    "ifelse(a > 0, scan(lambda s, a: pt.log(a) + pt.sin(s), None, [x[0]], [a], n_steps=3)[-1], a)",
    "scan(lambda t, s, x: s / 2 + ifelse(t < 5, x[t + 1], x[0]), [pt.arange(6)], [a], [x])",
]


@pytest.mark.parametrize("source", GUARDED_OPS + GUARDED)
def test_a_branch_that_is_not_taken_is_not_computed(source):
    assert_as_in_pytensor(source, in_python=source in GUARDED_OPS, root=root)


def test_a_branch_of_unknown_length_that_is_not_taken():
    source = "ifelse(a > 0, root(a * y[:k]), root((0.1 - a) * y)).sum(), ifelse(k > 2, root(k - np.arange(3)), x).sum()"
    assert_as_in_pytensor(source, in_python=True, smooth=False, root=root)


@both_drivers
def test_sampling_behind_an_ifelse(run):
    with pm.Model() as model:
        a = pm.Normal("a")
        mean = pm.Deterministic("mean", pytensor.ifelse(a > 0, root(a), pt.zeros(())))
        pm.Normal("y", mean, observed=0.5)
        pm.Normal("childless", pytensor.ifelse(a > 1, root(a - 1), a), initval=0.0)
    result = run(model, 600, tune=150)
    draws = draws_of(result, "a")
    assert_mean(draws, special.softmax(-(GRID**2 + (np.sqrt(GRID.clip(0)) - 0.5) ** 2) / 2) @ GRID)
    np.testing.assert_allclose(draws_of(result, "mean"), np.sqrt(draws.clip(0)))


def test_a_long_chain_of_choices():
    """A square that was moved inside each of them would follow 2**40 paths."""
    source = "reduce(lambda s, t: ifelse(s > t / 20 - 1, 0.9 * s, s), range(40), a) ** 2"
    assert_as_in_pytensor(source, reduce=reduce)


def test_what_is_linear_on_a_branch_stays_conjugate():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("y", pytensor.ifelse(a > 0, b * root(a), b + 1), observed=0.5)
        assert pg.explain()["b"].exact


class Strict(Op):
    """Twice the sum of its inputs, each of which must be just as its type declares."""

    __props__ = ()

    def make_node(self, *inputs):
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        for x, variable in zip(inputs, node.inputs, strict=True):
            variable.type.filter(x, strict=True)
            assert x.flags.forc
        outputs[0][0] = np.asarray(2 * sum(x.sum(dtype=float) for x in inputs))


def scalar_op(kind):
    return kind() if kind.__init__ is object.__init__ else kind(ps.upgrade_to_float)


class Lookup(ps.BinaryScalarOp):
    def impl(self, x, k):
        return x * [3, 1, 4, 1, 5, 9][k]


def floats_only(x, scale):
    assert x.dtype == "float32"
    return x.astype(float) * scale


@pytest.mark.parametrize(
    "source",
    [
        "strict(a, y.astype('float32'), pt.constant(np.float32([1, 2])), k.astype('int16'), x > 0, k)",
        "strict(pt.second(x, a), k.astype('float32') / 2, pm.Data('d', np.float32([1, 2])).astype('float32'))",
        "strict(y.astype('float32')) * a + pt.vectorize(strict, '(),(n)->()')(x, y.astype('float32'))",
        "scan(lambda t, s: strict(t, s) / 3, [y.astype('float32')], [a])",
        "wrapped(y.astype('float32'), a), lookup(x, k)",
    ],
)
def test_inputs_have_their_declared_types(source):
    wrapped = FromFunctionOp(floats_only, [pt.fvector, pt.dscalar], [pt.dvector], None)
    names = {"strict": Strict(), "wrapped": wrapped, "lookup": Elemwise(scalar_op(Lookup))}
    assert_as_in_pytensor(source, in_python=True, smooth=False, **names)


class FirstSquares(Op):
    itypes, otypes = [pt.lscalar], [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.arange(inputs[0], dtype=float) ** 2


def test_an_op_whose_length_follows_a_count():
    assert_as_in_pytensor("squares(k).sum() * a", in_python=True, smooth=False, squares=FirstSquares())


class Positives(Op):
    itypes, otypes = [pt.dvector], [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0][inputs[0] > 0]


@pytest.mark.parametrize("shift", [0, 0.1])  # it starts empty, or full
def test_an_op_whose_length_follows_real_values(shift):
    assert_as_in_pytensor(
        f"(positives(x + {shift}) ** 2).sum() * a", in_python=True, smooth=False, positives=Positives()
    )


def doubled(parent):
    class Doubled(parent):
        def perform(self, node, inputs, outputs):
            super().perform(node, inputs, outputs)
            outputs[0][0] = 2 * outputs[0][0]

        def make_thunk(self, node, storage_map, compute_map, no_recycling, impl=None):
            self.prepare_node(node, storage_map, compute_map, "py")
            return self.make_py_thunk(node, storage_map, compute_map, no_recycling)

    return Doubled


class Renamed(CumOp):
    def __str__(self):
        return "running sums"


def test_a_subclass_that_computes_otherwise():
    z = pt.dvector()
    ops = {"view": doubled(ViewOp)(), "sums": doubled(CumOp)(0), "exp": doubled(Elemwise)(ps.exp)}
    ops |= {"graph": doubled(OpFromGraph)([z], [z + 1]), "inverse": doubled(MatrixInverse)()}
    source = "view(x), view(y) * a, sums(x), sums(x[:k]), exp(x), graph(x), inverse(np.eye(2) * (1 + a**2))"
    assert_as_in_pytensor(source, in_python=True, smooth=False, **ops)


def test_a_subclass_that_does_not_keeps_its_rule():
    assert_as_in_pytensor("sums(x)", sums=Renamed(0))


def slope_given(function):
    """Draws of a ~ Normal(0, 1), given one observation 1.5 ~ Normal(function(a), 1)."""
    with pm.Model() as model:
        pm.Normal("y", function(pm.Normal("a")), observed=1.5)
    assert "PyMC" not in pg.explain(model)["a"].method
    return draws_of(via_pg(model, 500, tune=150), "a")


def test_a_scalar_subclass_inherits_the_name_of_a_ufunc():
    class Twice(ps.Exp):
        def impl(self, x):
            return 2 * x

    assert_mean(slope_given(Elemwise(scalar_op(Twice))), 0.6)


class OnlyForNumba(Op):
    __props__ = ()
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        raise NotImplementedError


numba_funcify.register(OnlyForNumba)(lambda op, **_: numba.njit(lambda x: np.asarray(2 * x.item())))


class OnlyForC(COp):
    __props__ = ()
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        raise NotImplementedError

    def c_code(self, node, name, inputs, outputs, sub):
        (x,), (z,) = inputs, outputs
        copy = f"Py_XDECREF({z}); {z} = (PyArrayObject*) PyArray_NewCopy({x}, NPY_CORDER);"
        return f"{copy} *(double*) PyArray_DATA({z}) *= 2;"


def test_an_op_that_is_written_only_for_numba():
    assert_mean(slope_given(OnlyForNumba()), 0.6)


@pytest.mark.long
@pytest.mark.skipif(not pytensor.config.cxx, reason="there is no C compiler")
def test_an_op_that_is_written_only_in_c():
    assert_mean(slope_given(OnlyForC()), 0.6)


def shifted_normal(op):
    class Shifted(Continuous):
        rv_op = op

        @classmethod
        def dist(cls, mu, **options):
            return super().dist([pt.as_tensor(mu), pt.ones(())], **options)

        def logp(value, mu, sigma):
            return -((value - mu - 1) ** 2 + math.log(2 * math.pi)) / 2

    return Shifted


@pytest.mark.parametrize("is_subclass", [True, False])
def test_a_distribution_with_the_op_of_a_normal_and_its_own_density(is_subclass):
    """Without an op of its own, it replaces the density of every normal."""
    own = _logprob.dispatch(NormalRV)
    try:
        shifted = shifted_normal(type("ShiftedRV", (NormalRV,), {})() if is_subclass else pt.random.normal)
        with pm.Model() as model:
            shifted("childless", a := pm.Flat("a"), initval=0.0)
            shifted("y", a, observed=3.0)
        result = via_pg(model, 1000, tune=150)
    finally:
        _logprob.register(NormalRV)(own)
    assert_mean(draws_of(result, "a"), 2)
    assert_mean(draws_of(result, "childless"), 3)
