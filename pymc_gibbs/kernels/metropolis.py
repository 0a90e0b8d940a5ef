"""Moves for a density that a tape evaluates: `body` reads `u` and writes `density`. NaN counts as -inf."""

import math

from pymc_gibbs.kernels.abi import NOT_FINITE, OK, In, Out, Rng, Tape, kernel, routine, run, shifted
from pymc_gibbs.kernels.rng import exponential, normal, uniform
from pymc_gibbs.kernels.variates import gamma

MOST_STEPS_OUT = 32
MOST_SHRINKS = 2000

# The places in a jump's `state`.
TUNING, DEGREES, PERIOD, WALK, CALLS, ACCEPTED, DENSITY, KNOWN, STATE_SIZE = range(9)


@kernel
def slice_sweep(rng: Rng, n: int, tuning: In, widths: Out, u: Out, density: Out, body: Tape) -> int:
    """Neal (2003), stepping out and shrinking, one element at a time. Widths adapt only while tuning."""
    status = run(body)
    if status != OK:
        return status
    for i in range(n):
        if not math.isfinite(density[0]):
            return NOT_FINITE
        start, width, level = u[i], widths[i], density[0] - exponential(rng)
        left = start - width * uniform(rng)
        right = left + width
        left_steps = int(MOST_STEPS_OUT * uniform(rng))
        for side in range(2):
            for _ in range(MOST_STEPS_OUT - 1 - left_steps if side else left_steps):
                u[i] = right if side else left
                status = run(body)
                if status != OK:
                    return status
                if not density[0] > level:
                    break
                left, right = (left, right + width) if side else (left - width, right)
        for attempt in range(MOST_SHRINKS + 1):
            u[i] = left + (right - left) * uniform(rng)
            status = run(body)
            if status != OK or attempt == MOST_SHRINKS:
                return NOT_FINITE if status == OK else status
            if density[0] >= level:
                break
            left, right = (u[i], right) if u[i] < start else (left, u[i])
        if tuning[0]:
            widths[i] = 0.9 * width + 0.5 * abs(u[i] - start)
    return OK


@routine
def _distance(p: int, centre: In, factor: In, u: In, work: Out) -> float:
    """The squared length of L⁻¹(u − centre)."""
    length = 0.0
    for i in range(p):
        value = u[i] - centre[i]
        for j in range(i):
            value -= factor[i * p + j] * work[j]
        work[i] = value / factor[i * p + i]
        length += work[i] * work[i]
    return length


@routine
def _record(p: int, centre: In, u: In, moments: Out) -> None:
    for i in range(p):
        moments[i] += u[i] - centre[i]
        for j in range(p):
            moments[p + i * p + j] += (u[i] - centre[i]) * (u[j] - centre[j])


@kernel
def jump(
    rng: Rng,
    p: int,
    centre: In,
    factor: In,
    alone: int,
    state: Out,
    last: Out,
    moments: Out,
    gate: Out,
    work: Out,
    u: Out,
    density: Out,
    body: Tape,
) -> int:
    """Independence Metropolis (Tierney 1994) from a Student-t with that centre and lower Cholesky factor.

    Every PERIOD-th call sets `gate`, and then adds a random-walk step if WALK is not zero. If the density
    depends on `u` `alone`, its value at the `last` point is reused.
    """
    known = alone != 0 and state[KNOWN] != 0.0
    for i in range(p):
        known = known and u[i] == last[i]
        last[i] = u[i]
    if not known:
        status = run(body)
        if status != OK:
            return status
        state[DENSITY], state[KNOWN] = density[0] if density[0] == density[0] else -math.inf, 1.0
    state[CALLS] += 1.0
    gate[0] = 1.0 if state[CALLS] % state[PERIOD] == 0.0 else 0.0
    degrees, noise = state[DEGREES], shifted(work, p)
    for walking in range(2 if gate[0] and state[WALK] else 1):
        spread = state[WALK] if walking else math.sqrt(0.5 * degrees / gamma(rng, 0.5 * degrees))
        length = 0.0
        for i in range(p):
            noise[i] = spread * normal(rng)
            length += noise[i] * noise[i]
            value = last[i] if walking else centre[i]
            for j in range(i + 1):
                value += factor[i * p + j] * noise[j]
            u[i] = value
        status = run(body)
        if status != OK:
            return status
        ratio = density[0] - state[DENSITY]
        if not walking:
            ratio += (
                0.5
                * (degrees + p)
                * math.log((degrees + length) / (degrees + _distance(p, centre, factor, last, work)))
            )
        if ratio > -exponential(rng):
            state[DENSITY] = density[0]
            state[ACCEPTED] += 1 - walking
            for i in range(p):
                last[i] = u[i]
    for i in range(p):
        u[i] = last[i]
    if state[TUNING]:
        _record(p, centre, u, moments)
    return OK if math.isfinite(state[DENSITY]) else NOT_FINITE
