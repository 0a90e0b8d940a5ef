"""Ordinary differential equations, with an adaptive step.

Steps are those of Dormand and Prince's explicit method of order 8, with SciPy's coefficients. While they are held short
by stability rather than by accuracy, the equation is stiff, and linearly implicit Euler steps with extrapolation take
over. Both that test and that method are described by Hairer and Wanner (1996), "Solving Ordinary Differential Equations
II", sections IV.2 and IV.9.

Each state is kept to a relative tolerance, so no unit of state or time is special. No step passes over a switch: steps
close in on it, and one that is as short as the time's digits allow goes across.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_gibbs.kernels.core.abi import OK, In, Out, Tape, inline, kernel, routine, run, shifted
from pymc_gibbs.kernels.math.ode_switches import SAMPLES, Switches, bend, has_moved, note_rates, sampled

STAGES = 13  # the last is at the new point, and serves as the next step's first
STABILITY_LIMIT, STIFF_AFTER = 4.0, 10  # of the step times the largest eigenvalue, with a margin; steps beyond it
ORDER = 6  # of the extrapolation
MOST_STEPS = 100_000  # between two of the times
MOST_MISSES = 4  # tries in a row that pass a switch; then its values are no guide, and the step is halved
SMALLEST = 1e-280  # a state that decays below this is zero
HORIZON = 0.01  # of the time between two results
LOOSEST, FROM_NOTHING = 1e-4, 1e-6  # the relative error of a state that grows, unless it was this share of its new size
SHORTEST = 2.0**-47  # of the time: some tens of its last digit
RESOLUTION = 1e-4  # of the tolerance: a difference of states that is smaller is rounding, or the solver's own error
INHERITED = 0.03  # of a bound on rounding, by the next step; small, so that it cannot feed on itself
EXTRAPOLATED_ROUNDING = 64.0  # how much the implicit method magnifies the rounding of a slope


class _System(NamedTuple):
    """`body` reads `t` and `y`, and writes `slope`.

    If `asked` is 1, it also writes the slope's `rounding` error, given the `noise` that this has left in the states.
    """

    n: int
    tolerance: float
    t: Out
    y: Out
    slope: In
    asked: Out
    rounding: Out
    noise: Out
    switches: Switches
    body: Tape


class _Step(NamedTuple):
    """From `now`, of length `h`. Only the `shortest` may pass a switch."""

    now: float
    h: float
    horizon: float
    shortest: bool


def dormand_prince() -> np.ndarray:
    """For each stage its weights, then its time; and last the weights of the errors of orders 5 and 3."""
    method, rows = scipy.integrate.DOP853, np.zeros((STAGES + 2, STAGES + 1))
    rows[:STAGES, : STAGES - 1], rows[:STAGES, STAGES] = np.vstack([method.A, method.B]), np.append(method.C, 1.0)
    rows[STAGES:, :STAGES] = method.E5, method.E3
    return rows.ravel()


def work_size(n: int, switches: int) -> int:
    return n * (4 + STAGES + 2 * n) + (SAMPLES + 1) * (switches + 1)


@inline
def _copy(n: int, x: In, out: Out) -> None:
    for i in range(n):
        out[i] = x[i]


@inline
def _allowed(system: _System, step: _Step, before: float, after: float, rounding: float) -> float:
    """The error that a step may make in a state. It is relative, but for two things that no short step would cure.

    A state that rises from zero as a power of time has the same relative error at any first step, so one that grows is
    measured by what it will have reached at the horizon. And a slope whose terms cancel is known only to its rounding.
    """
    before, after = abs(before), abs(after)
    for_growth = system.tolerance * max(after - before, 0.0) * abs(step.horizon / step.h)
    if before > FROM_NOTHING * after:  # or a step might pass a pole
        for_growth = min(for_growth, LOOSEST * after)
    return system.tolerance * (max(before, after) + SMALLEST) + for_growth + abs(step.h) * rounding


@inline
def _squared(x: float) -> float:
    """Finite if `x` is."""
    return 1e200 if 1e100 < abs(x) < math.inf else x * x


@routine
def _look_around(system: _System, now: float, y: In, slope: Out) -> int:
    """At the start of a step: the slope, its rounding, and the switches with their bands."""
    _copy(system.n, y, system.y)
    system.t[0], system.asked[0] = now, 1.0
    status = run(system.body)
    system.asked[0] = 0.0
    _copy(system.n, system.slope, slope)
    for i in range(system.n + system.switches.size):  # the bands follow the roundings
        system.rounding[i] = (system.rounding[i] if system.rounding[i] < math.inf else 0.0) + SMALLEST * (i >= system.n)
    sampled(system.switches, 0, 0.0, 0.0)
    return status


@routine
def _explicit_step(system: _System, tableau: In, step: _Step, y: In, k: Out) -> tuple[int, float, float, bool]:
    """From `y`, whose slope is the first row of `k`, to `system.y`.

    It returns a status, the share of the step that is short of any switch, the error, and whether it looks stiff.
    """
    n, h, before = system.n, step.h, shifted(k, STAGES * system.n)
    for stage in range(1, STAGES):
        weights = shifted(tableau, stage * (STAGES + 1))
        for i in range(n):
            change = 0.0
            for j in range(stage):
                change += weights[j] * k[j * n + i]
            before[i], system.y[i] = system.y[i], y[i] + h * change
        system.t[0] = step.now + h * weights[STAGES]
        status = run(system.body)
        share = sampled(system.switches, stage, weights[STAGES], h) if system.switches.size else 1.0
        if status != OK or (share < 1 and not step.shortest):
            return status, share, math.nan, False
        _copy(n, system.slope, shifted(k, stage * n))
    fifth, third, slopes, states, weights = 0.0, 0.0, 0.0, 0.0, shifted(tableau, STAGES * (STAGES + 1))
    for i in range(n):
        fine, coarse, weight = 0.0, 0.0, 1 / _allowed(system, step, y[i], system.y[i], system.rounding[i])
        system.noise[i] = INHERITED * abs(h) * system.rounding[i]
        for j in range(STAGES):
            fine += weights[j] * k[j * n + i]
            coarse += weights[STAGES + 1 + j] * k[j * n + i]
        fifth, third = fifth + _squared(h * fine * weight), third + _squared(h * coarse * weight)
        # The last two stages are at one time, so their differences measure the largest eigenvalue.
        slopes += (h * (k[(STAGES - 1) * n + i] - k[(STAGES - 2) * n + i]) * weight) ** 2
        states += ((system.y[i] - before[i]) * weight) ** 2
    return OK, 1.0, fifth / math.sqrt(fifth + 0.01 * third + SMALLEST), slopes > STABILITY_LIMIT**2 * states


@routine
def _factor(n: int, a: Out, pivots: Out) -> None:
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            best = i if abs(a[i * n + j]) > abs(a[best * n + j]) else best
        pivots[j] = best
        for c in range(j, n):
            a[j * n + c], a[best * n + c] = a[best * n + c], a[j * n + c]
        for i in range(j + 1, n):
            ratio = a[i * n + j] = a[i * n + j] / a[j * n + j]
            for c in range(j + 1, n if ratio else 0):
                a[i * n + c] -= ratio * a[j * n + c]


@routine
def _solve(n: int, a: In, pivots: In, b: Out) -> None:
    for j in range(n):
        b[j], b[int(pivots[j])] = b[int(pivots[j])], b[j]
        for i in range(j + 1, n):
            b[i] -= a[i * n + j] * b[j]
    for j in range(n - 1, -1, -1):
        for c in range(j + 1, n):
            b[j] -= a[j * n + c] * b[c]
        b[j] /= a[j * n + j]


@routine
def _differences(system: _System, step: _Step, y: In, slope: In, drift: Out, jacobian: Out) -> int:
    """The slope's derivatives by time and by each state, each taken on a side where no switch is in the way."""
    n = system.n
    for j in range(-1, n):
        if j < 0:
            nudge = 1e-8 * step.h + SHORTEST * 1e3 * math.copysign(step.now, step.h)
        else:
            # Enough to show beside the last digits of the slope's terms.
            least = 1e-13 * abs(step.h) * system.rounding[j] / (RESOLUTION * system.tolerance)
            nudge = math.copysign(max(1e-8 * abs(y[j]), least, SMALLEST), y[j])
        for _ in range(2):
            _copy(n, y, system.y)
            system.t[0] = step.now + nudge * (j < 0)
            system.y[max(j, 0)] += nudge * (j >= 0)
            status = run(system.body)
            if status != OK:
                return status
            if not has_moved(system.switches):
                break
            nudge = -nudge
        is_smooth = not has_moved(system.switches)
        for i in range(n):
            change = (system.slope[i] - slope[i]) / nudge if is_smooth else 0.0
            (drift if j < 0 else shifted(jacobian, i * (n - 1) + j))[i] = change
    return OK


@routine
def _radius(n: int, a: In, h: float, x: Out, product: Out) -> float:
    """A bound on the eigenvalues of h·a. Any positive `x` gives one, and power iteration on 1 + h·|a| tightens it."""
    largest = 0.0
    for _ in range(min(n + 1, 8)):
        largest = 0.0
        for i in range(n):
            product[i] = 0.0
            for j in range(n):
                product[i] += h * abs(a[i * n + j]) * x[j]
            largest = max(largest, product[i] / x[i])
        for i in range(n):
            x[i] += product[i]
    return largest


@routine
def _implicit_step(system: _System, step: _Step, y: In, work: Out) -> tuple[int, float, float, bool]:
    """As `_explicit_step`. The order holds for any matrix, so differences can stand in for the Jacobian."""
    n, h, first, table = system.n, step.h, work, shifted(work, system.n)
    change, pivots, drift = shifted(work, STAGES * n), shifted(work, (STAGES + 1) * n), shifted(work, (STAGES + 2) * n)
    jacobian, matrix = shifted(drift, n), shifted(drift, n + n * n)
    status, error = _differences(system, step, y, first, drift, jacobian), 0.0
    for level in range(ORDER):
        parts = level + 2
        for i in range(n * n):
            matrix[i] = (i % (n + 1) == 0) - h / parts * jacobian[i]
        _factor(n, matrix, pivots)
        _copy(n, y, system.y)
        for part in range(parts):
            share, system.t[0] = 1.0, step.now + h * part / parts
            if part and status == OK:
                status = run(system.body)
                share = sampled(system.switches, part, part / parts, h)
            if status != OK or (share < 1 and not step.shortest):
                return status, share, math.nan, True
            for i in range(n):
                change[i] = h / parts * ((system.slope[i] if part else first[i]) + h / parts * drift[i])
            _solve(n, matrix, pivots, change)
            for i in range(n):
                system.y[i] += change[i]
        error = 0.0
        for i in range(n):  # a row of Aitken and Neville's table
            best, gap = system.y[i], 0.0
            for j in range(level):
                gap = (best - table[j * n + i]) * (parts - j - 1) / (j + 1)
                table[j * n + i], best = best, best + gap
            table[level * n + i] = system.y[i] = best
            rounding = EXTRAPOLATED_ROUNDING * system.rounding[i] / (1 + abs(h * jacobian[i * (n + 1)]))
            change[i] = _allowed(system, step, y[i], best, rounding)
            error += _squared(gap / change[i])
    share, system.t[0] = 1.0, step.now + h
    if system.switches.size:
        status = run(system.body)
        share = sampled(system.switches, ORDER + 1, 1.0, h)
    largest = _radius(n, jacobian, abs(h), change, pivots)
    for i in range(n):
        system.noise[i] = INHERITED * abs(h) * system.rounding[i] / (1 + largest)
    return status, 1.0 if step.shortest else share, math.sqrt(error), largest > 2


@inline
def _move_on(system: _System, h: float, y: Out, k: Out) -> bool:
    """Take the step's end for the state. It returns whether the next must look around, or can go by the last stage."""
    must_look = system.switches.size > 0
    for i in range(system.n):
        vanishes = abs(system.y[i]) < min(SMALLEST, abs(y[i]))
        y[i], k[i] = 0.0 if vanishes else system.y[i], k[(STAGES - 1) * system.n + i]
        must_look |= vanishes or abs(h) * system.rounding[i] > 0.01 * system.tolerance * abs(y[i])
        system.rounding[i] = 0.0
    return must_look


def _sizes(n: int, count: int, switches: int) -> dict[str, int]:
    fixed = {"settings": 2, "tableau": (STAGES + 2) * (STAGES + 1), "t": 1, "asked": 1, "counts": switches, "y": 2 * n}
    with_switches = dict.fromkeys(["slope", "rounding"], n + switches)
    return fixed | with_switches | {"times": count + 1, "work": work_size(n, switches), "out": count * n}


@kernel(sizes=_sizes, runs=lambda count: 12 * (count + 25), cost_a_run=lambda n, switches: 10 + 6 * n + 3 * switches)
def solve_ode(
    n: int, count: int, switches: int, times: In, settings: In, tableau: In, counts: In, start: In, work: Out, t: Out,
    y: Out, slope: Out, asked: Out, rounding: Out, out: Out, body: Tape,
) -> int:  # fmt: skip
    """y at each of `times` after the first, which are in order. NaN from where no step can keep to the tolerance.

    `settings` are the tolerance and the longest step. The noise follows `y`, the switches follow `slope`, and
    their bands `rounding`.
    """
    watched = Switches(switches, counts, shifted(slope, n), shifted(rounding, n), work, shifted(work, switches))
    system = _System(n, settings[0], t, y, slope, asked, rounding, shifted(y, n), watched, body)
    state = shifted(work, (SAMPLES + 1) * (switches + 1))
    stages = shifted(state, n)
    for i in range(n):
        state[i], system.noise[i] = start[i], 0.0
    note_rates(watched, math.nan)
    now, direction = times[0], math.copysign(1.0, times[count] - times[0])
    h, cut, stiffness = 2e-3 * abs(times[count] - now), math.inf, 0.0  # `cut` holds for the next step alone
    status, failed, must_look, has_looked = OK, False, True, False
    for row in range(count):
        end, steps, misses = times[row + 1], 0, 0
        shortest = SHORTEST * max(abs(now), abs(end)) if switches else 0.0
        while now != end and status == OK and not failed:
            if must_look and not has_looked:
                status, has_looked = _look_around(system, now, state, stages), True
                continue
            length, is_stiff = max(min(h, cut, settings[1]), shortest), stiffness >= STIFF_AFTER
            lands = min(length * 1.05, max(cut, shortest)) >= abs(end - now)
            then = end if lands else now + direction * length
            step = _Step(now, then - now, HORIZON * (end - times[row]), length <= shortest)
            if is_stiff:
                status, share, error, looks_stiff = _implicit_step(system, step, state, stages)
            else:
                status, share, error, looks_stiff = _explicit_step(system, tableau, step, state, stages)
            length = min(length, abs(step.h))
            if share < 1 and not step.shortest:
                cut, misses = length * (share if misses < MOST_MISSES else min(share, 0.5)), misses + 1
                continue
            passes_a_switch = has_moved(watched)
            if switches and not passes_a_switch and error < math.inf:
                error = max(error, min(bend(watched, ORDER + 1 if is_stiff else STAGES - 1), 1e10) ** 4)
            growth = min(max(0.85 * error ** (-1 / (ORDER if is_stiff else 8)), 0.2), 5.0) if error < math.inf else 0.2
            if error <= 1 or (step.shortest and error < math.inf):
                now, cut, has_looked = then, math.inf, False
                note_rates(watched, math.nan if passes_a_switch else step.h)
                stiffness = min(stiffness + 1, STIFF_AFTER + 1) if looks_stiff else max(stiffness - 0.25, 0.0)
                must_look = _move_on(system, length, state, stages) or is_stiff or stiffness >= STIFF_AFTER
                # A step that was cut short says nothing against the longer one.
                h = max(h, length * growth) if length < 0.95 * h else length * growth
            elif passes_a_switch and not step.shortest:
                cut = length * growth
            else:
                h, must_look, failed = length * growth, True, step.shortest
            steps, misses = steps + 1, 0
            failed |= steps > MOST_STEPS or now + max(h, shortest) == now
        for i in range(n):
            out[row * n + i] = math.nan if now != end else state[i]
    return status
