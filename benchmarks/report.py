"""The results as Markdown tables, and as a plot."""

import numpy as np

from benchmarks import waits
from benchmarks.speed import LIMIT, OURS, SUITES

NAMES = {"sample": "`pg.sample`", "step": "`Gibbs()`", "pymc": "PyMC's steps", "nutpie": "nutpie"}
NAMES |= {"nutpie_low_rank": "nutpie low rank", "jags": "JAGS", "jags_glm": "JAGS glm", "r": "R"}
RESOLUTION = 1e6  # bytes; a smaller rise in resident memory is lost among pages freed earlier


def _table(headings, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] + ["---:"] * (len(headings) - 1), *rows])


def _figure(x):
    return f"{float(f'{x:.2g}'):,g}" if x < 1e5 else f"{float(f'{x:.2g}'):,.0f}"


def _spread(run):
    return f" ({_figure(min(each))}–{_figure(max(each))})" if (each := run.get("seeds")) else ""


def best_peer(results):
    """A peer counts even where its answers are wrong."""
    return max(
        (peer for peer in results if peer not in OURS), key=lambda peer: np.nan_to_num(results[peer]["ess_per_s"])
    )


def ratio(results):
    return results["sample"]["ess_per_s"] / results[best_peer(results)]["ess_per_s"]


def _suites(by_case):
    found = {suite: {name: by_case[name] for name in cases if name in by_case} for suite, cases in SUITES.items()}
    return {suite: cases for suite, cases in found.items() if cases}


def speed_table(by_case):
    samplers = [sampler for sampler in NAMES if any(sampler in results for results in by_case.values())]

    def cell(result):
        if result is None or np.isnan(result["ess_per_s"]):
            return "–" if result is None else "timed out"
        return _figure(result["ess_per_s"]) + _spread(result) + "†" * bool(result["faults"])

    rows = []
    for suite, cases in _suites(by_case).items():
        for name, results in cases.items():
            rates = [cell(results.get(sampler)) for sampler in samplers]
            rows.append([name, *rates, f"**{_figure(ratio(results))}×**"])
        mean = np.exp(np.log([ratio(results) for results in cases.values()]).mean())
        rows.append([f"**{suite}**", *[""] * len(samplers), f"**{_figure(mean)}×**"])
    return _table(["case", *map(NAMES.get, samplers), "÷ best peer"], rows)


def waits_table(by_case):
    """A run that timed out counts as ending then."""

    def seconds(results, sampler):
        return np.nan if sampler not in results else (results[sampler] or {"seconds": waits.PATIENCE})["seconds"]

    def cells(results, sampler):
        if not (run := results.get(sampler)):
            return [f"over {waits.PATIENCE} s" if sampler in results else "–", "–"]
        return [f"{_figure(run['seconds'])} s{_spread(run)}", _figure(run["ess"]) + "†" * (run["gap"] > LIMIT)]

    rows = []
    for suite, names in waits.SUITES.items():
        cases = {name: by_case[name] for name in names if name in by_case}
        rows += [[name, *(x for s in waits.SAMPLERS for x in cells(results, s))] for name, results in cases.items()]
        by_sampler = [[x for r in cases.values() if (x := seconds(r, s)) == x] for s in waits.SAMPLERS]
        medians = [cell for x in by_sampler for cell in (f"**{_figure(np.median(x))} s**" if x else "", "")]
        rows += [[f"**{suite}**, median", *medians]] * bool(cases)
    return _table(["case", "`pg.sample`", "ESS", "nutpie", "ESS", "Stan", "ESS"], rows)


def breadth_table(by_model):
    def row(name, r):
        figures = [f"{r['seconds']:.1f} s", _figure(r["ess"]), f"{r['rhat']:.3f}", str(r["divergences"])]
        return [name, "yes" if r["compiled"] else "no", *figures, f"{r['error']:.1f}" if "error" in r else "–"]

    headings = ["model", "compiled", "time", "least ESS", "largest R-hat", "divergences", "largest error"]
    return _table(headings, [row(*pair) for pair in by_model.items()])


def honesty_table(by_model):
    def cells(results):
        runs, silent, flagged = (sum(r[key] for r in results) for key in ("runs", "silent", "flagged"))
        return [f"{silent} of {runs}", str(flagged), f"{max(r['size'] for r in results):.1f}"] if runs else ["–"] * 3

    def row(name, found):
        return [
            name,
            *(x for sampler in ("sample", "nutpie") for x in cells([r[sampler] for r in found if sampler in r])),
        ]

    rows = [*(row(name, [found]) for name, found in by_model.items()), row("**all**", by_model.values())]
    return _table(["model", "silently wrong", "flagged", "error", "nutpie: silently wrong", "flagged", "error"], rows)


def startup_table(results):
    cached = {name: r["cached"] for name, r in results.items()}
    slowest = max(cached, key=cached.get)
    rows = [[name, f"{r['first run']:.0f} s", f"{cached[name]:.2f} s"] for name, r in results.items() if len(r) > 1]
    rows.append([f"median of all {len(cached)}", "", f"{np.median(list(cached.values())):.2f} s"])
    rows.append([f"slowest: {slowest}", "", f"{cached[slowest]:.2f} s"])
    return _table(["case", "first run after installing", "kernels cached"], rows)


def scaling_table(results):
    def row(model, small, large):
        call, draw = (large[key] / small[key] for key in ("call", "seconds"))
        memory = f" ({large['memory'] / small['memory']:.1f}×)" if small["memory"] > RESOLUTION else ""
        times = [f"{_figure(large['call'])} s ({call:.1f}×)", f"{_figure(1000 * large['seconds'])} ms ({draw:.1f}×)"]
        peak = [f"{large['memory'] / 1e6:.0f} MB{memory}", f"{large['memory'] / large['held']:.1f}×"]
        return [model, f"{large['rows']:,}", *times, *peak]

    headings = ["model", "rows", "the whole run", "a draw", "peak memory", "÷ data and draws"]
    return _table(headings, [row(**result) for result in results])


def threads_table(results):
    rows = [
        [r["case"], f"{r['threads']:.2f}×", f"{r['processes']:.2f}×", "yes" if r["same draws"] else "NO"]
        for r in results
    ]
    return _table(["case", "two threads ÷ one", "two processes ÷ one", "same draws"], rows)


def kernels_table(results):
    rows = [[r["kernel"], *(f"{_figure(1e9 * r[k])} ns" for k in ("ours", "theirs")), r["library"]] for r in results]
    return _table(["kernel", "ours", "library", ""], rows)


TABLES = {
    "waits": waits_table,
    "speed": speed_table,
    "breadth": breadth_table,
    "honesty": honesty_table,
    "startup": startup_table,
    "scaling": scaling_table,
    "threads": threads_table,
    "kernels": kernels_table,
}


def plot(by_case, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7.5, 1.2 + 0.2 * len(by_case)), layout="constrained")
    for (suite, cases), colour in zip(_suites(by_case).items(), ["#1764f4", "#e07b00"], strict=False):
        names = sorted(cases, key=lambda name: -ratio(cases[name]))
        ratios = np.array([ratio(cases[name]) for name in names])
        axes.barh(names, ratios - 1, left=1, color=colour, label=f"{suite} models", zorder=2)
        for name, x in zip(names, ratios, strict=True):
            axes.text(1.08 * max(x, 1), name, f"{_figure(x)}× {NAMES[best_peer(cases[name])]}", va="center", size=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log", xlabel="ESS per second of pg.sample ÷ that of the best peer", ylim=(len(by_case) - 0.3, -0.7)
    )
    axes.set_xlim(right=8 * max(map(ratio, by_case.values())))
    axes.grid(axis="x", color="#e6e6e6")
    axes.tick_params(axis="y", labelsize=9)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
