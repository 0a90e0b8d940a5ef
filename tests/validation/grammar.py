"""Small random PyMC models, as source code, so that a failure is its own reproducer.

A model grows from its data upwards. Each parameter is an expression of the kind that it needs (real,
positive, unit, simplex or label), whose leaves are constants, new variables, or variables already in use.
Nothing keeps it from hard cases: values lie on steps, data tie, units are extreme, priors are vague and axes are short.
"""

import math
import re
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import scipy.sparse
from pymc.distributions import transforms
from pytensor.scan.utils import until

from tests.validation import own_ops

SHAPES = [(4,), (3,), (), (2, 3), (6,), (3, 1), (1,), (2, 2), (1, 2)]
MOST_VARIABLES = 4
CHOICES = 400
ODD_NAMES = ["1|g", "p(a,b)", "long", "half", "f8", "a b", "μ[0]", "row", "noise", "value", "result", "{0}", "<i>"]
HAS_WISHART = int(pm.__version__.split(".")[0]) >= 6


def build(source, plus=pt.add):
    with pm.Model() as model:
        names = {"np": np, "pm": pm, "pt": pt, "tr": transforms, "nan": np.nan, "plus": plus}
        names |= {"ifelse": pytensor.ifelse, "ps": pytensor.sparse, "sparse": scipy.sparse, "own": own_ops}
        exec(source, names | {"scan": partial(pytensor.scan, return_updates=False), "until": until})
    return model


def source_of(seed):
    return Writer(np.random.default_rng(seed).bytes(CHOICES)).model()


def loop_of(seed):
    """A smooth model that is one loop."""
    writer = Writer(np.random.default_rng(seed).bytes(CHOICES))
    writer.loop(lambda shape: writer.line("Normal", f"shape={shape}"))
    return "\n".join(writer.lines)


def repeated_source_of(seed, times=3):
    """A model whose last lines are written several times under new names, as a loop over groups writes them."""
    lines = source_of(seed).split("\n")
    shared = int(np.random.default_rng(seed).integers(1 + len(lines) // 2))
    again = [re.sub(r"^(v\d+ = pm\.[\w.]+\(')", rf"\1copy {k} of ", x) for k in range(1, times) for x in lines[shared:]]
    return "\n".join([*lines, *again])


def hierarchy_of(seed, vague=True):
    """A model that is one set of centred effects."""
    writer = Writer(np.random.default_rng(seed).bytes(CHOICES))
    writer.room = 1
    writer.hierarchy(vague)
    return "\n".join(writer.lines)


def literal(values):
    values = np.asarray(values)
    return f"np.array({values.tolist()})" if values.ndim else f"({values.item()})"


class Writer:
    def __init__(self, choices):
        self.choices, self.rng = iter(choices[4:]), np.random.default_rng(list(choices[:4]))
        self.lines, self.variables, self.room = [], [], MOST_VARIABLES
        self.odd_names = self.rng.permutation(ODD_NAMES).tolist() if self.rarely(4) else []

    def one(self, *options):
        """One of the options, called if it is a function. The first is the simplest."""
        option = options[next(self.choices, 0) % len(options)]
        return option() if callable(option) else option

    def rarely(self, odds):
        return next(self.choices, 0) % odds == odds - 1

    def line(self, call, *arguments):
        name = f"v{len(self.lines)}"
        label = self.odd_names.pop() if self.odd_names else name
        self.lines.append(f"{name} = pm.{call}({', '.join([repr(label), *filter(None, arguments)])})")
        return name

    def model(self):
        for _ in range(self.one(1, 1, 2)):
            self.child()
        if not self.variables:
            self.variable("real", (2,))
        for _ in range(self.one(0, 1, 0, 2)):
            self.childless()
        if self.rarely(4):
            self.potential()
        if self.rarely(10):
            self.valid_on_the_support_only()
        if self.rarely(5):
            self.room = 2
            self.one(self.path, self.population, self.cells, self.sticks, self.regimes)
        if self.rarely(8):
            self.regression()
        if self.rarely(3):
            self.room = 0
            self.line("Deterministic", f"pt.as_tensor({self.expression('real', self.one(*SHAPES), 2)})")
        unchecked = self.rarely(12)
        if self.rarely(8):
            self.room = 2
            self.one(
                partial(self.loop, lambda shape: self.leaf("real", shape)), self.angles, self.walk, self.short_sticks
            )
        if self.rarely(12):
            self.room = 2
            self.one(self.topics, self.tastes)
        if self.rarely(12):
            self.selection()
        if self.rarely(6):
            self.room = 2
            self.one(self.lazy_branch, self.foreign_op, self.varying_length, self.renewal, self.sparse_product)
        return "\n".join([*["pm.modelcontext(None).check_bounds = False"] * unchecked, *self.lines])

    # Constants and leaves

    def numbers(self, kind, shape):
        if isinstance(kind, int):
            return self.rng.integers(0, kind, shape)
        if kind == "simplex":
            counts = self.rng.multinomial(16 - shape[-1], np.ones(shape[-1]) / shape[-1], shape[:-1])
            return (counts + 1) / 16
        low, high, special = {"real": (-2, 2, (0, 1, -1)), "positive": (0.4, 3, (1, 2)), "unit": (0.1, 0.9, (0.5,))}[
            kind
        ]
        values = self.rng.uniform(low, high, shape).round(2)
        return np.where(
            self.rng.random(shape) < self.rng.choice([0, 0.3, 1], p=[0.6, 0.3, 0.1]), self.rng.choice(special), values
        )

    def measurements(self, kind, shape):
        values = self.numbers(kind, shape)
        return np.ceil(2 * values) / 2 if self.rarely(3) else values

    def units(self):
        """An offset and a scale. Doubles still resolve a millionth of the scale."""
        scale = 10.0 ** int(self.rng.integers(-6, 7))
        return min(scale * float(self.rng.choice([0, 1e3, -1e6, 1e9, 1e9])), 1e9), scale

    def constant(self, kind, shape=()):
        text = literal(self.numbers(kind, shape))
        return self.line("Data", text) if self.rng.random() < 0.08 and 1 not in shape else text

    def part_of(self, shape):
        """A shape that broadcasts to `shape`."""
        return self.one(shape, (), shape, shape[1:], (*shape[:-1], 1) if shape else ())

    def loose(self, kind, shape, depth):
        return self.expression(kind, self.part_of(shape), depth)

    def parameter(self, kind, shape, depth=0, odds=3):
        """Usually a constant, which keeps models small and mostly conjugate."""
        return self.loose(kind, shape, depth) if self.rarely(odds) else self.constant(kind, self.part_of(shape))

    def leaf(self, kind, shape):
        fits = {"real": ("real", "real", "positive", "unit", 2, 3), "positive": ("positive", "unit", "simplex")}
        known = [v for v in self.variables if v[1] in fits.get(kind, (kind,))]
        if self.room and not (known and self.rarely(4)):
            own = self.one(shape, (), (2,), (3,), shape, (2, 2))
            return self.fitted(self.variable(kind, own), own, shape)
        if not known:
            return f"pt.as_tensor({self.constant(kind, shape)})"
        name, _, own = self.one(*known)
        return self.fitted(name, own, shape)

    def fitted(self, x, own, shape):
        """An expression of shape `own`, spread or indexed to `shape`."""
        size = math.prod(own)
        if own == shape and not (own and self.rarely(6)):
            return x
        if not own:
            return self.one(f"pt.broadcast_to({x}, {shape})", f"({x} * np.ones({shape}, int))")
        flat = x if len(own) == 1 else f"{x}.ravel()"
        options = [lambda: f"{x}[{', '.join(literal(self.rng.integers(-n, n, shape)) for n in own)}]"]
        if size == math.prod(shape):
            options += [f"{x}.reshape({shape})", f"{x}.T[::-1].reshape({shape})"]
        if size > 1 and self.room:
            options.append(lambda: f"{flat}[{self.index(size, shape)}]")
        if len(own) == 2 and own[0] > 1 and self.room:
            options.append(lambda: f"{x}[{self.index(own[0], shape)}, {literal(self.numbers(own[1], shape))}]")
        return self.one(*options)

    def index(self, count, shape):
        z = self.label(count, shape)
        return self.one(z, z, f"{count - 1} - {z}", f"{z} - {count}", f"{z} - 1", f"({z} + 1) % {count}")

    def label(self, count, shape):
        known = [v for v in self.variables if v[1] == count and v[2] == shape]
        if known and self.one(True, False):
            return self.one(*known)[0]
        return self.variable(count, shape) if self.room else f"pt.as_tensor({self.constant(count, shape)})"

    def condition(self, shape):
        def change_point():
            ramp = literal(np.arange(math.prod(shape)).reshape(shape) * 2)
            return f"({self.label(self.one(12, 5), ())} {self.one('>', '>=', '<', '<=')} {ramp})"

        def threshold():
            fractions = literal(self.rng.integers(0, 12, shape) / 10)
            return f"({self.fraction(shape)} {self.one('>', '>=', '<', '<=')} {fractions})"

        return self.one(
            lambda: self.label(2, shape),
            change_point,
            threshold,
            lambda: f"pt.{self.one('eq', 'neq')}({self.label(3, shape)}, {self.one(0, 1, 2)})",
            lambda: f"np.array({literal(self.numbers(2, shape) > 0)})",
            lambda: f"({self.leaf('real', shape)} > 0.3)",
        )

    def fraction(self, shape):
        """Arithmetic on a label whose last digit depends on how it is done."""
        k, ramp = self.label(self.one(12, 5, 3), self.one((), shape)), literal(self.rng.integers(0, 30, shape))
        form = self.one(
            "{k} / 10", "({k} + {t}) / {d}", "0.1 * {k} + {t} / 10", "({t} - {k}) / {d} * 3", "{k} / {d} * {d}"
        )
        return f"pt.broadcast_to({form.format(k=k, t=ramp, d=self.one(12, 3, 7, 10, 49))}, {shape})"

    def stepped(self, shape, depth):
        x = self.one(
            lambda: self.fraction(shape), lambda: self.fraction(shape), lambda: self.expression("real", shape, depth)
        )
        form = self.one(
            "pt.floor({})", "pt.ceil({})", "pt.round({})", "pt.trunc({})", "pt.sign({} - 1)", "({}).astype(int)",
            "({} % 0.3)", "({} // 0.5)", "pt.as_tensor([0.4, -1.1, 2.3])[pt.floor({}).astype(int) % 3]",
            "(7 % pt.floor({}).astype(int))", "pt.argmax(pt.stack([{0}, pt.round({0} * 10) / 10]), 0)",
        )  # fmt: skip
        return f"(np.float64(1) * {form.format(x)})"

    def booleans(self, shape):
        """Arithmetic on conditions. `plus` adds two without a cast, which PyMC may count or read as "or"."""
        z = self.label(3, shape)
        a, b = f"({z} > 0)", self.one(f"({z} < 1)", f"pt.eq({z}, 2)", lambda: f"({self.leaf('real', shape)} > 0.3)")
        form = self.one(
            "plus({}, {})", "pt.switch(plus({}, {}), 1, -1)", "({}.astype(int) + {})", "({} | {})", "({} * {})",
            "(2 * {} - {})", "({} ^ ~{})",
        )  # fmt: skip
        return f"(np.float64(0.7) * {form.format(a, b)})"

    # Expressions, each of exactly the shape asked for

    def expression(self, kind, shape, depth):
        if depth <= 0 or self.rarely(4):
            return self.leaf(kind, shape)
        return self.rearranged(kind, shape, depth - 1) if self.rarely(3) else getattr(self, kind)(shape, depth - 1)

    def rearranged(self, kind, shape, depth):
        def part(own):
            return self.expression(kind, own, depth)

        def joined():
            first = (1, *shape[1:])
            if self.one(True, False) and shape[0] == 2:
                return f"pt.stack([{part(shape[1:])}, {part(shape[1:])}])"
            rest = (shape[0] - 1, *shape[1:])
            return f"pt.concatenate([{part(first)}, {part(rest)}])"

        def chosen():
            z = self.label(2, shape)
            return f"({z} * {self.loose(kind, shape, depth)} + (1 - {z}) * {self.parameter(kind, shape, odds=2)})"

        options = [
            lambda: (
                f"pt.switch({self.condition(shape)}, {self.loose(kind, shape, depth)}, "
                f"{self.parameter(kind, shape, odds=2)})"
            ),
            chosen,
            lambda: self.fitted(part((3,)), (3,), shape),
            lambda: self.line("Deterministic", part(shape)),
            lambda: f"{part((*shape, 2))}.{self.one('mean', 'mean', 'max', 'min')}(-1)",
            lambda: f"{self.one('pt.maximum', 'pt.minimum')}({part(shape)}, {self.constant(kind)})",
        ]
        if shape and shape[0] > 1:
            options += [
                joined,
                joined,
                lambda: (
                    f"pt.set_subtensor({part(shape)}[{self.one('0', '-1', '1:', '[0, -1]')}], "
                    f"{self.parameter(kind, (), odds=2)})"
                ),
                lambda: f"pt.{self.one('roll({}, 1, 0)', 'sort({}, 0)', 'flip({}, 0)').format(part(shape))}",
            ]
        return self.one(*options)

    def real(self, shape, depth):
        def x(own=shape, kind="real"):
            return self.expression(kind, own, depth)

        def product():
            k = self.one(2, 3)
            if len(shape) == 2 and self.one(True, False):
                return f"({x((shape[0], k))} @ {x((k, shape[1]))})"
            matrix = self.constant("real", (*shape, k))
            return self.one(lambda: f"pt.dot({matrix}, {x((k,))})", lambda: f"({x((k,))} * {matrix}).sum(-1)")

        def unary():
            name = self.one(
                "pt.tanh({})",
                "abs({})",
                "({} ** 2)",
                "pt.clip({}, -1, 1)",
                "pt.floor({})",
                "pt.arcsinh({})",
                "pt.erf({})",
            )
            return name.format(x())

        options = [
            lambda: f"({x()} {self.one('+', '-')} {self.loose('real', shape, depth)})",
            lambda: (
                f"({self.constant('real', self.part_of(shape))} * {x()} + {self.constant('real', self.part_of(shape))})"
            ),
            product,
            product,
            lambda: f"({x()} * {self.loose(self.one('positive', 'real'), shape, 0)})",
            lambda: f"({x()} * {self.label(2, shape)})",
            lambda: f"({x()} / {self.parameter('positive', shape)})",
            lambda: f"{x((2, *shape))}.sum(0)",
            lambda: self.booleans(shape),
            lambda: self.stepped(shape, depth),
            lambda: self.one(unary, lambda: f"pt.log({x(kind='positive')})"),
        ]
        if shape:
            options += [
                lambda: self.one(
                    lambda: f"pt.cumsum({x()}, {self.one(0, -1)})",
                    lambda: f"pt.diff({x((*shape[:-1], shape[-1] + 1))})",
                    lambda: f"pt.inc_subtensor({x()}[{literal(self.numbers(shape[0], (3,)))}], {x(())})",
                    lambda: f"pt.set_subtensor({x()}[{x()} > {x(())}], {x(())})",
                )
            ]
        return self.one(*options)

    def positive(self, shape, depth):
        def x(own=shape, kind="positive"):
            return self.expression(kind, own, depth)

        return self.one(
            lambda: f"({self.constant('positive', self.part_of(shape))} * {x()})",
            lambda: f"({x()} {self.one('*', '/')} {self.loose('positive', shape, depth)})",
            lambda: self.one("pt.sqrt({})", "(1 / {})", "({} ** -0.5)", "({} ** 2)", "(1 / pt.sqrt({}))").format(x()),
            lambda: self.one("pt.exp({} / 2)", "pt.softplus({})", "(0.5 + {} ** 2)", "(4 + {})").format(x(kind="real")),
            lambda: f"({x()} + {self.parameter('positive', shape)})",
            lambda: self.one(
                lambda: f"{x((*shape, 2))}.{self.one('sum', 'prod')}(-1)",
                lambda: f"({x()} ** {self.label(self.one(2, 3), shape)})",
            ),
        )

    def unit(self, shape, depth):
        def link():
            name = self.one(
                "pm.math.invprobit({})",
                "pm.math.sigmoid({})",
                "(1 / (1 + pt.exp(-{})))",
                "(0.5 + 0.5 * pt.erf({} / 2))",
            )
            return name.format(self.expression("real", shape, depth))

        return self.one(
            link,
            link,
            lambda: f"(1 - {self.expression('unit', shape, depth)})",
            lambda: f"({self.expression('unit', shape, depth)} * {self.parameter('unit', shape)})",
            lambda: f"{self.simplex(shape, 3, exact=True)}[..., {self.one(0, -1)}]",
        )

    def simplex(self, shape, k, exact=False):
        own = shape if exact else self.one((), shape)

        def dirichlet(rows):
            known = [v[0] for v in self.variables if v[1:] == ("simplex", (*rows, k))]
            if known or not self.room:
                return known[0] if known else f"pt.as_tensor({self.constant('simplex', (*rows, k))})"
            return self.variable("simplex", (*rows, k))

        def pair():
            p = self.leaf("unit", own)
            return f"pt.stack([{p}, 1 - {p}], -1)"

        return self.one(
            lambda: dirichlet(own),
            lambda: f"pt.as_tensor({self.constant('simplex', (*own, k))})",
            lambda: f"{dirichlet((2,))}[{self.index(2, own)}]",
            lambda: f"{dirichlet(own)}[..., ::-1]",
            pair if k == 2 else lambda: dirichlet(own),
            lambda: f"pt.special.softmax(np.float64(1) * {self.leaf('real', (*own, k))}, axis=-1)",
        )

    # Distributions: a name and its arguments

    def spread(self, shape, depth, odds):
        return f"{self.one('sigma', 'sigma', 'tau')}={self.parameter('positive', shape, depth, odds)}"

    def concentration(self, shape, depth, odds):
        return self.one("(1 + {})", "{}", "(1 + {})", "{}", "(0.01 * {})", "(1e6 * {})").format(
            self.parameter("positive", shape, depth, odds)
        )

    def real_family(self, shape, depth, odds):
        def mean():
            return self.parameter("real", shape, depth, max(odds - 1, 1))

        def normal():
            return "Normal", mean(), self.spread(shape, depth, odds)

        def scale():
            return self.parameter("positive", shape, depth, odds)

        def bounds():
            return self.one("lower=-2.5", "upper=2.5", "lower=-2.5, upper=3", lambda: f"lower=-2 - {scale()}")

        def others():
            return self.one(
                lambda: (
                    "StudentT",
                    f"nu={self.parameter('positive', (), 0, 4)} {self.one('+ 2', '', '* 1e9')}",
                    f"mu={mean()}",
                    f"sigma={scale()}",
                ),
                lambda: (self.one("Laplace", "Cauchy", "Logistic"), mean(), scale()),
                lambda: ("TruncatedNormal", mean(), scale(), bounds()),
                lambda: ("Uniform", "-2.5", f"2 + {scale()}"),
                lambda: (
                    "NormalMixture",
                    self.simplex(shape, 2),
                    self.expression("real", self.one((2,), (*shape, 2)), 0),
                    self.parameter("positive", (2,)),
                ),
                lambda: self.mixture(self.real_family, shape),
            )

        return self.one(normal, normal, others)

    def positive_family(self, shape, depth, odds):
        def rate():
            return self.parameter("positive", shape, depth, odds)

        def others():
            return self.one(
                lambda: (self.one("HalfNormal", "HalfCauchy"), rate()),
                lambda: ("HalfStudentT", "3", rate()),
                lambda: ("LogNormal", self.parameter("real", shape, depth, odds), rate()),
                lambda: ("Uniform", self.one("0", "0.25"), f"3 + {rate()}"),
                lambda: ("TruncatedNormal", self.parameter("real", shape, depth, odds), rate(), "lower=0"),
                lambda: self.one(
                    lambda: ("Weibull", "1.5", rate()),
                    lambda: ("ChiSquared", rate()),
                    lambda: ("Pareto", rate(), "0.25"),
                ),
                lambda: self.mixture(self.positive_family, shape),
            )

        return self.one(
            lambda: (self.one("Gamma", "InverseGamma"), self.concentration(shape, 0, 8), rate()),
            lambda: (self.one("Exponential", "HalfNormal"), rate()),
            others,
        )

    def unit_family(self, shape, depth, odds):
        return self.one(
            lambda: ("Beta", *(self.concentration(shape, depth, 2 * odds) for _ in "ab")),
            ("Uniform", "0", "1"),
            lambda: self.one(("Uniform", "0.05", "0.95"), ("Kumaraswamy", "2", "3"), ("Beta", "2", "2")),
        )

    def label_family(self, count, shape, depth, odds):
        def chance():
            return self.parameter("unit", shape, depth, odds)

        options = [("DiscreteUniform", "0", str(count - 1)), lambda: ("Binomial", str(count - 1), chance())]
        if count <= 4:
            options += [lambda: ("Categorical", self.simplex(shape, count))] * 2
        if count == 2:
            options += [lambda: ("Bernoulli", chance())] * 2
            options.append(lambda: ("Bernoulli", f"logit_p={self.parameter('real', shape, depth, odds)}"))
        if count == 3 and odds == 1:
            options.append(lambda: self.ordinal(shape, depth))
        return self.one(*reversed(options))

    def count_family(self, shape, depth, odds):
        def given(kind):
            return self.parameter(kind, shape, depth, odds)

        return self.one(
            lambda: ("Poisson", given("positive")),
            lambda: ("Poisson", f"pt.exp({given('real')} / 2)"),
            lambda: ("Binomial", self.one("6", lambda: f"4 + {self.label(3, ())}"), given("unit")),
            lambda: (
                "NegativeBinomial",
                self.one(lambda: f"n=3, p={given('unit')}", lambda: f"mu={given('positive')}, alpha=2"),
            ),
            lambda: ("ZeroInflatedPoisson", given("unit"), given("positive")),
            lambda: self.one(
                lambda: self.mixture(self.count_family, shape),
                lambda: ("HurdlePoisson", given("unit"), given("positive")),
            ),
        )

    def ordinal(self, shape, depth):
        cutpoints = "np.array([-0.5, 1.0])"
        if self.room:
            self.room -= 1
            cutpoints = self.line("Normal", cutpoints, "1", "transform=tr.ordered")
            self.variables.append((cutpoints, "real", (2,)))
        eta = self.expression("real", shape, depth)
        return (
            self.one("OrderedProbit", "OrderedProbit", "OrderedLogistic"),
            f"eta={eta}",
            f"cutpoints={cutpoints}",
            "compute_p=False",
        )

    def mixture(self, family, shape):
        if self.rng.random() < 0.2:  # ends the recursion
            return family(shape, 0, 3)
        components = [family(shape, 0, 2) for _ in range(2)]
        listed = ", ".join(f"pm.{name}.dist({', '.join(arguments)}, shape={shape})" for name, *arguments in components)
        return "Mixture", self.simplex(shape, 2), f"[{listed}]"

    def vector_family(self, shape, depth, odds):
        d = shape[-1]
        matrix = literal(np.eye(d) + 0.25)
        if HAS_WISHART and self.room and self.rarely(4):
            self.room -= 1
            spread = f"{self.one('tau', 'tau', 'cov')}={self.line('Wishart', f'nu={d + 2}', f'V={matrix}')}"
        else:
            spread = self.one(
                lambda: f"{self.one('cov', 'tau')}={self.parameter('positive', (), depth, odds)} * {matrix}",
                lambda: f"chol={self.parameter('positive', (), depth, odds)} * np.tril({matrix})",
                lambda: f"{self.one('cov', 'tau')}=pt.diag({self.leaf('positive', (d,))})",
            )
        return (
            "MvNormal",
            self.expression("real", self.one((d,), shape), depth) if self.rarely(odds) else f"np.zeros({d})",
            spread,
        )

    # Variables, data and Potentials

    def variable(self, kind, shape):
        self.room -= 1
        if kind in ("real", "positive") and self.rarely(5):
            self.variables.append((x := (self.vague if self.rarely(2) else self.in_units)(kind, shape), kind, shape))
            return x
        if kind == "simplex":
            family = "Dirichlet", f"np.ones({shape[-1]}) * {self.concentration(shape[-1:], 0, 6)}"
        elif isinstance(kind, int):
            family = self.label_family(kind, shape, 1, 3)
        elif kind == "real" and shape and self.rarely(4):
            family = self.one(
                lambda: self.vector_family(shape, 0, 3),
                lambda: (
                    "ZeroSumNormal",
                    self.parameter("positive", (), 0, 2),
                    f"n_zerosum_axes={self.one(1, len(shape))}",
                ),
                lambda: (
                    "GaussianRandomWalk",
                    self.parameter("real", shape[:-1]),
                    self.parameter("positive", shape[:-1], 0, 2),
                    "init_dist=pm.Normal.dist(0, 2)",
                ),
            )
        else:
            family = getattr(self, f"{kind}_family")(shape, 1, 4)
        name = self.line(*family, f"shape={shape}", self.transform(kind, shape, family[0]))
        self.variables.append((name, kind, shape))
        return name

    def in_units(self, kind, shape):
        """A variable of extreme size, and the expression that brings it back to about 1."""
        offset, scale = self.units()
        if kind == "real":
            family = (
                self.one("Normal", "Normal", "Laplace"),
                str(offset),
                f"{scale} * {self.parameter('positive', shape)}",
            )
            return f"(({self.line(*family, f'shape={shape}')} - {offset}) / {scale})"
        family = self.one(("Gamma", f"2, {1 / scale}"), ("InverseGamma", f"3, {scale}"), ("HalfNormal", str(scale)))
        return f"({self.line(*family, f'shape={shape}')} / {scale})"

    def vague(self, kind, shape):
        real = ("Normal", "0, 1e3"), ("Normal", "0, tau=1e-12"), ("Cauchy", "0, 100"), ("Uniform", "-1e4, 1e4")
        positive = (
            ("Gamma", "1e-3, 1e-3"),
            ("InverseGamma", "0.01, 0.01"),
            ("HalfCauchy", "1e3"),
            ("LogNormal", "0, 10"),
        )
        return self.line(*self.one(*real if kind == "real" else positive), f"shape={shape}")

    def transform(self, kind, shape, family):
        if kind not in ("real", "positive", "unit") or family == "ZeroSumNormal" or not self.rarely(5):
            return ""
        low, high = (0.3, 0.8) if kind == "unit" else (0.5, 1.8)
        middle = f"initval=np.full({shape}, 0.6)"
        options = [
            "default_transform=None",
            f"default_transform=tr.log, {middle}",
            f"default_transform=tr.Interval({low}, {self.one(high, None)}), {middle}",
            f"default_transform=tr.logodds, {middle}",
        ]
        if shape:
            ramp = f"initval=np.broadcast_to(np.linspace({low}, {high}, {shape[-1]}), {shape})"
            options += [f"transform=tr.ordered, {ramp}"] * 3
        return self.one(*options)

    def child(self):
        shape, depth = self.one(*SHAPES), self.one(1, 2, 0, 1, 2)
        kind = self.one("real", "real", "real", "positive", "count", 2, 2, 3, "other", 1)
        if kind == "other":
            family, data = self.unusual_child(shape, depth)
        elif kind == "count":
            family, data = self.count_family(shape, depth, 1), self.numbers(5, shape)
        elif isinstance(kind, int):
            family, data = self.label_family(kind, shape, depth, 1), self.numbers(kind, shape)
        else:
            family, data = getattr(self, f"{kind}_family")(shape, depth, 2), self.measurements(kind, shape)
            if family[0] == "Normal" and family[2].startswith("sigma=") and self.rarely(3):
                offset, scale = self.units()
                family, data = (
                    ("Normal", f"{offset} + {scale} * {family[1]}", f"{family[2]} * {scale}"),
                    offset + scale * data,
                )
        if data.size > 1 and family[0] not in ("Multinomial", "Censored") and self.rarely(4):
            missing = self.rng.permutation(data.size).reshape(data.shape) < self.one(1, 2)
            if data.ndim == 2 and len(data) > 1 and self.rarely(2):
                missing = np.broadcast_to(np.arange(len(data))[:, None] == 0, data.shape)
            self.line(*family, f"observed=np.ma.array({literal(data)}, mask={literal(missing)})")
        else:
            self.line(
                *family,
                f"observed={self.line('Data', literal(data)) if self.rarely(8) and 1 not in shape else literal(data)}",
            )

    def childless(self):
        """A variable whose parameters are those already in the model. Later ones, and the Potential, may use it."""
        shape, self.room = self.one(*SHAPES), 0
        kind = self.one("real", "real", "positive", "unit", 2, 3, "count", "other", "invalid")
        if kind == "other":
            self.line(*self.unusual_child(shape, 1)[0])
        elif kind == "invalid":  # its parameters' checks bound its parents
            x = self.leaf("real", shape)
            self.line(*self.one(("Normal", "0", f"{x} + 3"), ("Poisson", f"3 - {x}"), ("Normal", f"pt.log({x} + 3)")))
        elif kind == "count":
            self.line(*self.count_family(shape, 1, 1), f"shape={shape}")
        else:
            labels = isinstance(kind, int)
            family = self.label_family(kind, shape, 1, 1) if labels else getattr(self, f"{kind}_family")(shape, 1, 1)
            self.variables.append((self.line(*family, f"shape={shape}", self.transform(kind, shape, "")), kind, shape))

    def valid_on_the_support_only(self):
        """An index, a length or a slice that would raise at some values of zero probability."""
        self.room = 0
        i = self.line("DiscreteUniform", "0", "2")
        j, table = self.line("DiscreteUniform", "0", f"2 - {i}"), self.expression("real", (3,), 0)
        self.one(
            lambda: self.line("Normal", f"{table}[{i} + {j}]", "observed=0.3"),
            lambda: self.line(
                "Normal", f"pt.repeat({table}, pt.stack([{i}, {j}, 2 - {i} - {j}]))", "observed=[0.3, 1]"
            ),
            lambda: self.line("Potential", f"-0.5 * {table}[: {i} + 1] ** 2 - {table}[-1 - {i} - {j}] ** 2"),
        )

    def unusual_child(self, shape, depth):
        def normal():
            return f"pm.Normal.dist({self.loose('real', shape, depth)}, {self.spread(shape, 0, 2)})"

        rows, data, k = shape[:1], self.measurements("real", shape), self.one(3, 3, 1)
        return self.one(
            lambda: (self.vector_family((*rows, min(k, 2)), depth, 1), self.measurements("real", (*rows, min(k, 2)))),
            lambda: (("Multinomial", "4", self.simplex(rows, k)), self.rng.multinomial(4, [1 / k] * k, rows)),
            lambda: (("Censored", normal(), "lower=-1", f"upper={self.one(1, None)}"), data.clip(-1, 1)),
            lambda: (("Geometric", self.loose("unit", shape, depth)), self.numbers(4, shape) + 1),
            lambda: (
                ("Truncated", f"pm.Exponential.dist({self.loose('positive', shape, 0)})", "upper=4"),
                abs(data),
            ),
            lambda: (self.unit_family(shape, depth, 1), self.numbers("unit", shape)),
        )

    def regression(self):
        """On a predictor in units of its own, perhaps far from zero."""
        offset, scale = self.units()
        a, b = self.line("Normal", "0", str(3 + 30 * abs(offset) / scale)), self.line("Normal", "0", str(1 / scale))
        eta, self.room = f"{a} + {b} * {literal(offset + scale * self.numbers('real', (6,)))}", 1
        outcomes = f"observed={literal(self.numbers(2, (6,)))}"
        self.one(
            lambda: self.seen(eta, (6,)),
            lambda: self.line("Bernoulli", self.one(f"logit_p={eta}", f"pm.math.invprobit({eta})"), outcomes),
        )

    def selection(self):
        """Indicators of columns that are far from zero, beside an intercept."""
        offset = self.one(3, 2000, -40)
        a, b = self.line("Normal", "0", str(2 + abs(offset))), self.line("Normal", "0", "0.5", "shape=2")
        g, x = self.line("Bernoulli", "0.4", "shape=2"), literal(self.numbers("real", (6, 2)) + np.array([offset, 0]))
        eta = self.one(
            f"{a} + {x} @ ({g} * {b})",
            f"{a} + sum(pt.switch({g}[j], {b}[j] * {x}[:, j], 0) for j in range(2))",
            f"pt.switch({g}[0], {a} + {x} @ {b}, {a} + {g}[1] * {b}[1])",
            f"pt.stack([{a} + {b}[1] * {x}[:, 1], {a} + {x} @ {b}])[{g}.max()]",
        )
        outcomes = f"observed={literal(self.numbers(2, (6,)))}"
        self.one(
            lambda: self.line("Bernoulli", f"logit_p={eta}", outcomes),
            lambda: self.line("Logistic", eta, "1", outcomes),
            lambda: self.line("Poisson", f"pt.softplus({eta}) + 0.1", outcomes),
        )

    def loop(self, real):
        """A scan over a state `b`, perhaps with an older one `a`, a sequence `x` and a parameter `c`."""
        steps, shape = self.one(5, 1, 30, 2), self.one((), (2,), (2, 2))
        names = ["a", "b", "c", "x"]

        def body(depth):
            if not depth:
                return self.one(*names, "0.7")
            forms = [
                "({} + {})",
                "(pt.tanh({}) * {})",
                "({} / (1 + {} ** 2))",
                "(pt.sin({}) - {} / 2)",
                "({} / 2 + {} / 3)",
            ]
            forms += ["pt.switch(pt.gt({0}, 0.3), {0} / 2, pt.cos({1}))", "pt.dot(pt.tanh({} + b), pt.cos({} + b))"]
            forms += ["scan(lambda k, m, d: pt.sin(m) * k + d, [pt.arange(3.0)], [{} + b], [pt.as_tensor({})])[-1]"]
            return self.one(*forms).format(body(depth - 1), body(depth - 1))

        lag, stops = self.one(2, 3), self.rarely(5)
        results = f"[b / 2 + {body(self.one(1, 2))}, b * {body(1)}]"
        step = f"lambda x, a, b, c: ({results}, until(b.sum() > 1))" if stops else f"lambda x, a, b, c: {results}"
        sequence = self.one(lambda: f"pt.as_tensor({literal(self.numbers('real', (steps,)))})", lambda: real((steps,)))
        past = f"dict(initial=pt.stack([{real(shape)}] * {lag}), taps=[-{lag}, -1])"
        self.lines.append(f"states, others = scan({step}, [{sequence}], [{past}, None], [{real(shape)}])")
        whole = [] if stops else ["states", "(states + others)[::2]"]
        self.line("Potential", f"-pt.tanh({self.one(*whole, 'states[-1]', 'others.sum()')} - 0.4) ** 2")

    def doubles(self, shape):
        return f"pt.as_tensor({self.leaf('real', shape)}).astype('float64')"

    def lazy_branch(self):
        """The branch that is not taken would raise, or read out of range."""
        x, other = self.doubles(()), self.doubles(())
        guarded = self.one("own.root({} - 0.3)", "pt.as_tensor([0.4, 1.7])[(4 * ({} <= 0.3) + 1).astype(int)]")
        self.seen(f"ifelse({x} > 0.3, {guarded.format(x)}.astype('float64'), {other})", ())

    def foreign_op(self):
        data = f"pt.constant({literal(self.numbers('real', (3,)))}.astype('float32'))"
        self.seen(self.one("own.doubled_sums({})", f"own.times_floats({{}}, {data})").format(self.doubles((3,))), (3,))

    def varying_length(self):
        k, x = f"({self.label(3, ())} + 1)", self.doubles((4,))
        path = self.one(
            f"{x}[{self.one(':{}', '{}:', '-{}::-1', '{}::2').format(k)}]",
            f"scan(lambda s: pt.sin(s) + 1, None, [{x}[0]], n_steps={k})",
            f"scan(lambda x, s: s / 2 + x, [{x}[{k}:]], [pt.zeros((), 'float64')])",
        )
        self.seen(self.one("{}[-1]", "{}.sum()", "pt.concatenate([{}, np.ones(2)])[2]").format(path), ())

    def renewal(self):
        new = self.one("r * c[t - 1]", "r * c[:t].mean()", "pt.tanh(r * c[:t][::-1] @ pt.arange(4.0)[:t])")
        start, rate = self.doubles((4,)), self.doubles(())
        by_days = f"scan(lambda t, c, r: c[t].set({new}), [pt.arange(1, 4)], [{start}], [{rate}])"
        counter = "pt.constant(1, dtype='int64')"
        by_counter = (
            f"scan(lambda t, c, r: [t + 1, c[t].set({new})], None, [{counter}, {start}], [{rate}], n_steps=3)[1]"
        )
        self.seen(f"{self.one(by_days, by_counter)}[-1]", (4,))

    def sparse_product(self):
        entries = self.numbers("real", (3, 3)) * self.numbers(2, (3, 3)) + np.eye(3, k=1)
        fixed = f"ps.as_sparse_variable(sparse.{self.one('csr', 'csc')}_matrix({literal(entries)}))"
        matrix = self.one("({0} * {1})", "({0} * {1} + {0}.T)", "ps.structured_exp({0} * pt.tanh({1}))")
        self.seen(f"ps.dot({matrix.format(fixed, self.doubles(()))}, {self.doubles((3,))})", (3,))

    def hierarchy(self, vague):
        """If their prior is `vague`, the effects' spread may be far too small for a double to hold."""
        width, small = (self.one(10, 30, 1000), self.one(0.05, 0.001)) if vague else (0.5, 3)
        s = self.one(
            lambda: f"pt.exp({self.line('Normal', '0', str(width))})",
            lambda: self.line("LogNormal", "0", str(min(width, 30))),
            lambda: f"{self.line('Gamma', str(small), str(small))}{self.one('', ' ** 0.5')}",
            lambda: f"pt.softplus({self.line('Normal', '0', str(width), 'shape=2')})[0]",
        )
        shape = self.one((4,), (2, 3))
        m, first, size = self.parameter("real", (), 0, 2), "init_dist=pm.Normal.dist(1, 2)", f"shape={shape}"
        ones, band = f"np.ones({shape[-1]})", f"(np.eye({shape[-1]}) + 0.5)"
        root = f"np.tril({band}) * {s} * np.arange(1, {shape[-1] + 1})[:, None]"
        u = self.one(
            lambda: self.line(self.one("Normal", "Laplace", "Logistic", "Gumbel", "LogNormal"), m, s, size),
            lambda: self.line("Normal", self.line("Normal", m, s, f"shape={shape[-1]}"), f"2 * {s}", size),
            lambda: self.line("StudentT", "nu=4", f"mu={m}", f"sigma={s}", size),
            lambda: self.line("TruncatedNormal", "1", s, "lower=-1", size),
            lambda: self.line("ZeroSumNormal", s, size),
            lambda: self.line("GaussianRandomWalk", m, s, first, size),
            lambda: self.line("AR", self.line("Normal", "0", "0.4", "shape=2"), s, first, size),
            lambda: self.line("MvNormal", f"{m} * {ones}", f"{self.one('cov=', 'tau=1 / ')}({s}) ** 2 * {band}", size),
            lambda: self.line("MvStudentT", "nu=5", f"mu={m} * {ones}", f"chol={root}", size),
            lambda: self.line("Gamma", "mu=2", f"sigma={s}", size),
            lambda: self.line("Beta", f"0.3 / ({s}) ** 2", f"0.7 / ({s}) ** 2", size),
        )  # fmt: skip
        self.one(
            lambda: self.line("Normal", u, "1", f"observed={literal(self.numbers('unit', shape))}"),
            lambda: self.line("Binomial", "4", f"logit_p={u}", f"observed={literal(1 + self.numbers(3, shape))}"),
        )

    def walk(self):
        shape = self.one((4,), (3, 2))
        steps = f"{self.parameter('positive', shape, 0, 2)} * {self.line('Normal', f'shape={shape}')}"
        levels = f"pt.cumsum({steps} + {self.parameter('real', ())}, 0)"
        levels = self.one(
            levels, f"pt.cumsum({levels}, 0)", lambda: f"pt.cumsum({levels} + {self.leaf('real', shape)}, 0)"
        )
        self.one(
            lambda: self.seen(levels, shape),
            lambda: self.line("Poisson", f"pt.exp({levels} / 4)", f"observed={literal(self.numbers(4, shape))}"),
        )

    def short_sticks(self):
        """Their sum is 1 only to within PyMC's tolerance, and only where little of the stick is left."""
        b = self.line("Beta", "1", self.one("0.2", "0.5"), "shape=4", "initval=np.full(4, 0.99)")
        w = f"{b} * pt.concatenate([[1], pt.cumprod(1 - {b})[:-1]])"
        self.line("NormalMixture", w, self.leaf("real", (4,)), "1", f"observed={literal(self.numbers('real', (3,)))}")

    def angles(self):
        shape = self.one((), (2,))
        prior = self.one(
            lambda: ("VonMises", self.constant("real"), self.parameter("positive", (), 0, 2)),
            ("Uniform", "-np.pi", "np.pi", "default_transform=tr.circular"),
            ("Normal", "3", "2", "transform=tr.circular"),
        )
        angle = self.line(*prior, f"shape={shape}")
        self.one(
            lambda: self.line("VonMises", angle, "3", f"observed={literal(np.resize([3.0, -2.9], (2, *shape)))}"),
            lambda: self.seen(angle, shape),
        )

    # Discrete structure

    def topics(self):
        k, words = self.one(2, 3), self.one(1, 5)
        mix = self.line("Dirichlet", f"{self.concentration((), 0, 2)} * np.ones((2, {k}))")
        terms = self.line("Dirichlet", f"{self.concentration((), 0, 2)} * np.ones(({k}, 3))")
        topic = self.line("Categorical", f"{mix}[{literal(self.numbers(2, (words,)))}]")
        for _ in range(self.one(1, 1, 2)):
            rows = self.one(f"{terms}[{topic}]", f"{terms}[{topic}, :]", f"{terms}[{k - 1} - {topic}]")
            self.line("Categorical", rows, f"observed={literal(self.numbers(3, (words,)))}")
        if self.rarely(3):
            self.seen(f"{self.leaf('real', (k,))}[{topic}]", (words,))

    def tastes(self):
        own = (
            f"{self.line('Normal', 'shape=(8, 2)')} @ {self.one('pt.tril', '')}({self.line('Normal', 'shape=(2, 7)')})"
        )
        self.line("Categorical", f"logit_p={own} + {self.parameter('real', ())}", "observed=np.arange(8) % 3")

    def seen(self, x, shape):
        self.line("Normal", x, self.spread(shape, 0, 3), f"observed={literal(self.measurements('real', shape))}")

    def path(self):
        k, shape = self.one(2, 3), self.one((4,), (2, 3))
        moves = self.one(
            lambda: self.simplex((k,), k, exact=True),
            f"pt.as_tensor({literal(np.eye(k)[::-1] / 2 + np.eye(k)[0] / 2)})",
        )
        z = self.line("Categorical", literal(np.ones(k) / k), f"shape={shape}")
        self.variables.append((z, k, shape))
        now, then = self.one(
            (f"{z}[..., :-1]", f"{z}[..., 1:]"), (z, f"pt.roll({z}, 1, -1)"), (f"{z}[..., :1]", f"{z}[..., 1:]")
        )
        steps = self.one(f"pt.log({moves}[{now}, {then}])", f"pm.logp(pm.Categorical.dist({moves}[{now}]), {then})")
        self.line("Potential", steps)
        self.seen(f"{self.leaf('real', (k,))}[{z}]", shape)

    def population(self):
        shape = self.one((2,), ())
        family = self.one(
            lambda: self.count_family(shape, 0, 2), ("Geometric", "0.01"), ("DiscreteUniform", "0", "900")
        )
        n = self.line(*family, f"shape={shape}")
        data = f"observed={literal(self.numbers(4, (2, *shape)))}"
        self.one(
            lambda: self.line(
                "Binomial", self.one(n, f"{n} + 1", f"2 * {n}"), self.parameter("unit", shape, 0, 2), data
            ),
            lambda: self.line(
                "BetaBinomial", f"n={n}", "alpha=2", f"beta={self.parameter('positive', (), 0, 2)}", data
            ),
            lambda: self.line("Poisson", f"{n} * {self.parameter('positive', shape, 0, 2)}", data),
            lambda: self.seen(n, shape),
        )

    def cells(self):
        rows = self.one((), (2,))
        self.seen(self.line("Multinomial", "6", self.simplex(rows, 3), f"shape={(*rows, 3)}"), (*rows, 3))

    def regimes(self):
        """Change points or an indicator, which choose among conjugate parameters."""
        count, ramp = self.one(2, 3), literal(2 * np.arange(6))
        k = self.line("DiscreteUniform", "0", self.one("11", "11", "1"), f"shape={count - 1}")
        passed = [f"({k}[{j}] {self.one('>', '<=')} {ramp})" for j in range(count - 1)]
        kind, prior, child, data = self.one(
            ("real", "Normal", lambda x: ("Normal", x, self.spread((6,), 0, 3)), "real"),
            ("positive", "Gamma", lambda x: ("Poisson", f"{x} * {self.parameter('positive', (6,), 0, 4)}"), 5),
            ("positive", "InverseGamma", lambda x: ("Normal", self.parameter("real", (), 0, 3), f"{x}**0.5"), "real"),
            ("unit", "Beta", lambda x: ("Binomial", "4", x), 5),
        )
        x = self.line(prior, "2", self.parameter("positive", (), 0, 3), f"shape={count}")
        self.variables.append((x, kind, (count,)))
        switched = f"{x}[0]"
        for j, condition in enumerate(passed):
            switched = f"pt.switch({condition}, {x}[{j + 1}], {switched})"
        family = child(self.one(switched, f"{x}[{' + '.join(f'{c}.astype(int)' for c in passed)}]"))
        data = self.measurements(data, (6,)) if data == "real" else self.numbers(data, (6,))
        self.line(*family, f"observed={literal(data)}")

    def sticks(self):
        w = self.line("StickBreakingWeights", self.concentration((), 0, 2), "K=2")
        means = self.leaf("real", (3,))
        self.one(
            lambda: self.seen(f"{means}[{self.line('Categorical', w, 'shape=4')}]", (4,)),
            lambda: self.line("NormalMixture", w, means, "1", f"observed={literal(self.measurements('real', (4,)))}"),
        )

    def potential(self):
        self.room = min(self.room, 1)
        shape = self.one((), (2,))

        def x(kind="real"):
            return self.expression(kind, shape, 1)

        def bound():
            condition = self.one(
                lambda: f"({x()} {self.one('<', '<=')} 1.5)",
                lambda: f"({x()} > {x()} - 1)",
                lambda: f"(abs({x()}) < 2)",
                lambda: f"(({x()} > -1) {self.one('&', '|')} ({x()} < 2))",
                lambda: f"pt.{self.one('all', 'any')}({x()} > -1)",
            )
            return self.one("pt.switch({}, 0, -np.inf)", "pt.log({})", "pt.switch(~{}, -np.inf, 0.5)").format(condition)

        term = self.one(
            bound,
            bound,
            lambda: f"-0.5 * {x()} ** 2",
            lambda: "0.25 * pt.log({0}) - {0}".format(x("positive")),  # bounded, so the posterior stays proper
            lambda: f"-{x('positive')}",
            lambda: f"pm.logp(pm.Normal.dist({x()}, {self.parameter('positive', shape)}), 0.5)",
        )
        self.line("Potential", term)
