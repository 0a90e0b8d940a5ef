"""Random small models with censoring, truncation and tails in Potentials, near the bulk and far from it."""

import numpy as np

from tests.validation.grammar import CHOICES, Writer, literal

# The kinds of each family's parameters, by the kind of its values.
FAMILIES = {
    "real": {
        "StudentT": "nu:positive mu:real sigma:positive",
        "Cauchy": "alpha:real beta:positive",
        "Laplace": "mu:real b:positive",
        "Logistic": "mu:real s:positive",
        "Normal": "mu:real sigma:positive",
        "ExGaussian": "mu:real sigma:positive nu:positive",
        "SkewStudentT": "a:positive b:positive mu:real",
    },
    "positive": {
        "Gamma": "alpha:positive beta:positive",
        "Wald": "mu:positive lam:positive",
        "InverseGamma": "alpha:positive beta:positive",
        "Weibull": "alpha:unit beta:positive",
        "LogNormal": "mu:real sigma:positive",
        "HalfNormal": "sigma:positive",
        "HalfCauchy": "beta:positive",
        "Exponential": "lam:positive",
        "Gumbel": "mu:real beta:positive",  # these two fall too fast for a left tail far out
        "Moyal": "mu:real sigma:positive",
    },
    "unit": {"Beta": "alpha:positive beta:positive", "Kumaraswamy": "a:positive b:positive"},
    "count": {
        "NegativeBinomial": "mu:positive alpha:positive",
        "Poisson": "mu:positive",
        "Geometric": "p:unit",
        "DiscreteWeibull": "q:unit beta:unit",
        "ZeroInflatedPoisson": "psi:unit mu:positive",
    },
}
WINDOWS = {
    "real": [(-1.0, 1.0), (900.0, 902.0), (-902.0, -900.0), (-1e9, 1e9), (0.5, 0.5000001)],
    "positive": [(0.5, 2.0), (900.0, 902.0), (1e-4, 3e-4), (1.0, 900.0), (0.5, 0.5000001)],
    "unit": [(0.25, 0.75), (1e-60, 1e-50), (0.999999, 0.9999999)],
    "count": [(1, 4), (900, 903), (2, 900), (0, 3)],
}


def tail_source_of(seed):
    return TailWriter(np.random.default_rng(seed).bytes(CHOICES)).model()


class TailWriter(Writer):
    def model(self):
        for _ in range(self.one(1, 1, 2)):
            self.tail()
        if not self.variables:
            self.variable("real", (2,))
        return "\n".join(self.lines)

    def tail(self):
        kind, shape = self.one("positive", "real", "count", "positive", "unit"), self.one((3,), (), (2, 3))
        family = self.one(*FAMILIES[kind])
        parts = [part.split(":") for part in FAMILIES[kind][family].split()]
        given = [f"{name}={self.parameter(own, shape, self.one(0, 1), 2)}" for name, own in parts]
        dist, (low, high) = f"pm.{family}.dist({', '.join(given)})", self.one(*WINDOWS[kind])
        middle = (low + high) // 2 if kind == "count" else low + (high - low) / 2 + (0.3 if low == -high else 0)
        lower, upper = self.one((low, high), (low, None), (None, high))
        data = literal(self.rng.choice([middle, *(end for end in (lower, upper) if end is not None)], shape))
        below, above = (f"pm.logcdf({dist}, {end})" for end in (low, high))

        def censored():
            self.line("Censored", dist, str(lower), str(upper), f"observed={data}")

        def truncated():
            self.line("Truncated", dist, str(lower), str(upper), f"observed={data}")

        def prior():
            start = "" if self.rarely(3) else f"initval=np.full({shape}, {middle})"  # PyMC's may be out of bounds
            x = self.line("Truncated", dist, str(lower), str(upper), f"shape={shape}", start)
            self.variables.append((x, "unused", shape))
            if self.rarely(2):
                self.line("Normal", f"({x} - {middle}) / {high - low}", "observed=" + literal(np.zeros(shape)))

        def potential():
            tails = f"pm.logccdf({dist}, {high})", below, f"pm.math.logdiffexp({above}, {below})"
            self.line("Potential", self.one(*tails))

        self.one(censored, potential, *[truncated, prior] * (family != "ZeroInflatedPoisson"))
