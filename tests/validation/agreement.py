"""Asserts that all that the package reads and plans for a model agrees with the oracle."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import stats

from pymc_gibbs.algebra.calls import KernelFailure
from pymc_gibbs.algebra.expression import BELOW_ONE, TINY, Pack, Var, add, total, unpacked
from pymc_gibbs.algebra.functions import function
from pymc_gibbs.drivers.chain import Chain, Sampler
from pymc_gibbs.drivers.draw_check import LARGEST, LEAST_SCALE, check_points, has_its_digits
from pymc_gibbs.errors import SamplingError
from pymc_gibbs.graph.unreadable import Unreadable
from pymc_gibbs.plan.forward import FORWARD
from pymc_gibbs.plan.iteration import iteration_of
from pymc_gibbs.plan.posterior import Posterior
from pymc_gibbs.plan.request import Request
from pymc_gibbs.plan.schedule import draw_latents
from pymc_gibbs.plan.target import JACOBIAN
from pymc_gibbs.runtime.compiler import compile_program
from pymc_gibbs.runtime.evaluator import Evaluator
from pymc_gibbs.runtime.program import Machine
from pymc_gibbs.runtime.statements import Assign
from tests.validation.grammar import build
from tests.validation.oracle import Oracle, uncompiled

LOST_SCALE = 1e-14  # a residual of this size is lost in the rounding of its mean
MOST_ROUNDING = 0.03  # of a log density; a nudge that crosses a step must not excuse a mismatch
FORWARD_DRAWS = 150
UNDERFLOW = -30.0  # below this, a probability in PyMC's graph may round to zero


def summed(nodes):
    return add(0.0, *map(total, nodes))


def inside(point):
    return all(((x >= v.lower) & (x <= v.upper)).all() for v, x in point.items())


def beyond_doubles(point):
    """Whether only its logarithm holds a draw, or its square: it is so near 0 or 1, or so large."""
    return any(
        (((x >= 0) & (x <= TINY) | (x > 1e150) | (x == 1) & (v.upper <= 1) & (v.size > 1)) & (v.lower == TINY)).any()
        or ((x == 1) & (v.upper == BELOW_ONE)).any()
        or ((x != 0) & (np.abs(x) < LEAST_SCALE) & (v.lower < 0)).any()
        for v, x in point.items()
    )


def nudged(point, rng):
    """With other last digits in its continuous values."""
    return point | {v: x * (1 + 4e-16 * rng.integers(-1, 2, x.size)) for v, x in point.items() if not v.integer}


def moved(unknown, value, rng):
    """Another value, on the variable's surface if it has one, and otherwise often outside its support."""
    if unknown.kind == "simplex":
        return rng.dirichlet(np.ones(unknown.shape[-1]), unknown.shape[:-1]).ravel()
    noise = rng.normal(size=unknown.shape) * rng.choice([0.1, 0.5, 2])
    if unknown.kind == "covariance":
        return value + (noise @ noise.mT).ravel()
    if unknown.kind == "zero_sum":
        for axis in range(-unknown.core, 0):
            noise -= noise.mean(axis, keepdims=True)
        return value + noise.ravel()
    noise = rng.choice([-2, -1, 1, 2], value.size) if unknown.kind == "integer" else noise.ravel()
    return value + noise * (np.arange(value.size) == rng.integers(value.size) if rng.random() < 0.6 else 1)


class Comparison:
    def __init__(self, model):
        self.posterior, self.rng = Posterior(model), np.random.default_rng(0)
        self.target, self.oracle = self.posterior.target, Oracle(model)
        self.factors = Evaluator([summed(factor.logp for factor in self.target.factors)])
        self.forward, self.redraw = [], None

    def leave_out(self, updates):
        """From now on the truth is the model's density with the variables of these forward draws integrated out."""
        self.forward = [v for update in updates for v in update.variables]
        self.redraw = Evaluator(self.forward, [s for update in updates for s in update.statements], self.rng)

    def completed(self, point):
        try:
            return point | dict(zip(self.forward, self.redraw(point), strict=True)) if self.forward else point
        except (KernelFailure, ValueError, IndexError):  # invalid parameters, which the oracle will see too
            return point

    def check_forward_draws(self, start):
        """Each element's law, and that of their sum, against PyMC's own draws."""
        ours = np.array([np.concatenate(self.redraw(start)) for _ in range(FORWARD_DRAWS)])
        try:
            drawn = self.oracle.draws([v.name for v in self.forward], self.named(start), FORWARD_DRAWS)
        except ValueError as error:  # a parameter that has underflowed to 0 is refused, and so is a huge rate
            assert any(words in str(error) for words in ("Domain error", "Singular matrix", "<= 0", "too large"))
            return
        theirs = np.hstack([x.reshape(FORWARD_DRAWS, -1) for x in drawn])
        pair = [np.column_stack([x, np.tanh(x).sum(1)]).round(6) for x in (ours, theirs)]
        gaps = stats.ks_2samp(*pair, method="asymp").statistic
        assert gaps.max() < np.sqrt(np.log(2 / 1e-8) / FORWARD_DRAWS), f"the forward draws are off by {gaps}"

    def named(self, point):
        return {u.name: point[v].reshape(u.shape) for v, u in self.target.unknowns.items()}

    def truth(self, point):
        return self.oracle.logp(self.named(point))

    def rounding(self, point):
        """What the oracle loses to cancellation. It is slow, so it is asked only when two values differ."""
        return self.oracle.rounding_error(self.named(point))

    def has_no_draw(self, point):
        """Whether an update is right to stop here: the posterior is improper, or too wide for doubles."""
        named, forward = self.named(point), [v.name for v in self.forward]
        return self.oracle.has_a_huge_parameter(named) or any(
            point[v].min() < LOST_SCALE or self.oracle.is_improper_at_zero(named, v.name, forward)
            for v in point
            if v.lower > 0 and v.size and v not in self.forward
        )

    def read(self, point):
        try:
            value = self.factors(point)[0][0] if inside(point) else -np.inf
        except KernelFailure:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    def check_point(self, point):
        """The factors equal the model's logp. Returns that, or None where PyMC's graph has lost it."""
        ours, (true, error) = self.read(point), self.truth(point)
        if true == -np.inf < ours and (ours < UNDERFLOW or self.oracle.rounds_a_probability(self.named(point))):
            return None
        if not (ours == true or abs(ours - true) <= error):
            if (error := error + self.rounding(point)) == np.inf:
                return None
        assert ours == true or abs(ours - true) <= error, f"factors {ours}, model {true} at {self.named(point)}"
        return true, error

    def check_factors(self, start):
        for v, unknown in self.target.unknowns.items():
            for _ in range(0 if unknown.refusal or unknown.kind == "transformed" else 2):
                self.check_point(start | {v: moved(unknown, start[v], self.rng)})

    def check_deterministics(self, point):
        for name, expected in self.oracle.deterministics(self.named(point)).items():
            try:
                tensor, dtype = self.posterior.graph.output(name)
            except Unreadable as error:
                assert "adds booleans" in str(error)
                continue
            self.posterior.check_outputs([name])
            assert (tensor.shape, dtype) == (expected.shape, expected.dtype), name
            ours, expected = Evaluator([tensor.node])(point)[0], expected.ravel()
            if not np.allclose(ours, expected, 1e-6, 1e-6, equal_nan=True):
                defined = ~self.oracle.is_undefined(name, self.named(point)).ravel() | ~np.isfinite(expected)
                np.testing.assert_allclose(ours[defined], expected[defined], 1e-6, 1e-6, err_msg=name)

    def check_update(self, update, start):
        """The conditional, less its Jacobians and with its latents' factors swapped back, is the model's logp."""
        needs, result, size, own = update.view.needs, Var("result", 1), Var("size", 1), Var("own", 1)
        terms = update.conditional.log_density
        density = (
            summed(update.conditional.log_density)
            - summed(factor.logp for factor in update.view.factors if factor.name == JACOBIAN)
            - summed(part.logp for a in needs for part in a.parts)
            + summed(a.factor.logp for a in needs)
        )
        tapes = {
            "latents": list(map(draw_latents, needs)),
            "draw": update.statements,
            "density": [Assign(result, density), Assign(size, summed(function("abs", x) for x in terms))],
            "conditional": [Assign(own, summed(terms))],
        }
        machine = Machine(compile_program(tapes, kept=list(start)), self.rng)
        machine.load(start)
        for tuner in update.tuners:
            tuner.load(machine, None, tuning=False)
        machine.run("latents")
        latents, gaps = {a.latent: machine[a.latent].copy() for a in needs}, []

        def compare(drawn):
            point = self.completed({v: machine[v].copy() for v in start})
            if beyond_doubles(point) or (checked := self.check_point(point)) is None:
                return
            true, error = (
                self.oracle.logp(self.named(point), [v.name for v in self.forward]) if self.forward else checked
            )
            assert true > -np.inf or not drawn, f"{update.label} left the support: {self.named(point)}"
            ours = -np.inf
            if inside(point) and (true > -np.inf or not needs):
                machine.run("density")
                ours = machine[result][0]
            if true == -np.inf:
                assert not np.isfinite(ours), f"{update.label} allows {self.named(point)}"
            elif np.isfinite(ours) or drawn or not needs:  # given the latents, the support is narrower
                gaps.append((ours - true, error + 1e-9 * abs(ours) + 1e-15 * machine[size][0], point))

        def rounding(point):
            """The oracle's, and ours: how far the conditional moves when the last digits of the values do."""
            values = []
            for _ in range(8):
                machine.load(nudged(point, self.rng))
                machine.run("conditional")
                values.append(machine[own][0])
            return self.rounding(point) + min(2 * np.nan_to_num(np.ptp(values)), MOST_ROUNDING)

        for _ in range(3):
            try:
                machine.run("draw")
            except KernelFailure:
                if not self.has_no_draw({v: machine[v].copy() for v in start}):
                    raise
                return
            machine.load(latents)
            compare(drawn=True)
        changed = {v for v in start if not np.array_equal(machine[v], start[v])}
        assert changed <= {*unpacked(update.variables), *unpacked(update.also_moved)}, f"{update.label} moved {changed}"
        transformed = any(self.target.unknowns[v].kind == "transformed" for v in unpacked(update.variables))
        assert not (transformed and update.exact), f"{update.label} cannot know where the transform reaches"
        in_own_coordinates = (
            not transformed and {*unpacked(density.variables)} <= {*start, *latents} and not update.also_moved
        )
        for v in unpacked(update.variables) if in_own_coordinates and "in turn" not in update.method else ():
            kept = machine[v].copy()
            for _ in range(2):
                machine.load({v: moved(self.target.unknowns[v], kept, self.rng)})
                compare(drawn=False)
            machine.load({v: kept})
        is_marginal = any(v.integer for v in update.also_moved)
        for gap, error, point in [] if is_marginal else gaps[1:]:
            excess = abs(gap - gaps[0][0]) - error - gaps[0][1]
            assert excess <= 0 or excess <= rounding(point) + rounding(gaps[0][2]), (
                f"{update.label} is off by {[found[:2] for found in gaps]}"
            )

    def check_sweeps(self, planned, start):
        iteration = iteration_of(planned, Request((), sweeps=1))
        program = compile_program({"sweep": iteration.statements}, kept=list(start))
        chain = Chain(Sampler(program, iteration.loops), self.rng, tuning=True)
        chain.machine.load(start)
        try:
            chain.run("sweep", 150)  # long enough for each candidate to have a turn
        except SamplingError:
            if self.has_no_draw({v: chain.machine[v].copy() for v in start}):
                return ["runs stopped by an improper posterior, or one beyond doubles"]
            raise
        point = {v: chain.machine[v].copy() for v in start}
        if beyond_doubles(point):
            return ["runs that end where only a logarithm holds a draw"]
        if planned.enter and any(x.min(initial=0) < np.log(LEAST_SCALE) for x in point.values()):
            return ["runs that end where only a logarithm holds a scale"]
        is_standardised = planned.enter and not has_its_digits(point)  # the effects then round to their mean
        assert is_standardised or self.read(point) > -np.inf, f"the sweeps left the support: {self.named(point)}"
        if not has_its_digits(point):
            return ["runs that end at a scale whose square is 0"]
        self.check_point(point)
        if check_points(self.posterior.reading, [point], outputs=True):  # any other mismatch raises
            assert max(np.abs(x).max(initial=0) for x in point.values()) > LARGEST
            return ["runs that warn of a draw whose square overflows"]
        return []


def _compare(source):
    comparison = Comparison(build(source))
    posterior = comparison.posterior
    if reasons := posterior.graph.unreadable:
        assert "plus(" in source and all("adds booleans" in reason for reason in reasons.values()), reasons
        return ["models that add booleans"]
    start = posterior.target.point
    comparison.check_point(start)
    if not posterior.checked:
        return ["models with no start"]
    comparison.check_factors(start)
    if "plus(" in source:  # nothing was in doubt, so the other reading must be the same
        comparison.oracle = Oracle(build(source, lambda a, b: a.astype(int) + b))
        comparison.check_factors(start)
    comparison.check_deterministics(start)
    request = Request(tuple(posterior.graph.unknowns), max_treedepth=5)
    by_default = posterior.plan(request)
    # The oracle knows the model's own variables. `test_standardised` compares any other form with those.
    planned = posterior.plan(replace(request, standardises=False)) if by_default.enter else by_default
    if forward := [update for update in planned.afterwards if update.conditional.family == FORWARD]:
        comparison.leave_out(forward)
        comparison.check_forward_draws(start)
    for update in planned.updates:
        if not any(update is later for later in planned.afterwards):
            comparison.check_update(update, start)
    stops = comparison.check_sweeps(by_default, start) + ["standardised"] * bool(by_default.enter)
    exact = {v for update in planned.updates if update.exact and not update.extra for v in unpacked(update.variables)}
    fates = (
        "forward"
        if v in comparison.forward
        else "exact"
        if v in exact
        else "inexact"
        if v in planned.variables
        else "refused"
        for v in start
    )
    packs = {v for update in planned.updates for v in update.variables if isinstance(v, Pack)}
    return ["models", *stops, *fates, *["packs"] * len(packs)]


def logp_at_pymcs_start(source):
    """NaN if PyMC fails, as with some mixtures and masks, or a start beyond its transform. No code of ours runs."""
    try:
        model = build(source)
        start = pm.initial_point.make_initial_point_fn(model=model, return_transformed=False)(0)
        return np.nan if any(np.isnan(x).any() for x in start.values()) else Oracle(model).logp(start)[0]
    except Exception:
        return np.nan


def is_rejected_by_pymc(source):
    with uncompiled():
        return bool(np.isnan(logp_at_pymcs_start(source)))


def assert_agreement(source):
    """Returns counts: of models, and of variables by what became of them."""
    with uncompiled():
        try:
            return Counter(_compare(source))
        except Exception as error:
            logp = logp_at_pymcs_start(source)
            if logp == -np.inf and isinstance(error, ValueError) and "has zero probability" in str(error):
                return Counter(["models with no start"])
            if not np.isnan(logp):
                raise
            return Counter(["models that PyMC rejects"])
