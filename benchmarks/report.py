"""The results as Markdown tables, and as a plot."""

import numpy as np

from benchmarks.speed import OURS

PEER_NAMES = {"pymc": "PyMC's steps", "nutpie": "nutpie", "jags": "JAGS", "jags_glm": "JAGS glm", "r": "R"}
RESOLUTION = 1e6  # bytes; a smaller rise in resident memory is lost among pages freed earlier


def _table(headings, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] + ["---:"] * (len(headings) - 1), *rows])


def _figure(x):
    return f"{float(f'{x:.2g}'):,g}" if x < 1e5 else f"{float(f'{x:.2g}'):,.0f}"


def ratios(results):
    """`sample` to the best peer, and the step to PyMC's own. A peer counts even where its answers are wrong."""
    best = np.nanmax([results[peer]["ess_per_s"] for peer in results if peer not in OURS])
    return results["sample"]["ess_per_s"] / best, results["step"]["ess_per_s"] / results["pymc"]["ess_per_s"]


def speed_table(by_case):
    def cell(result):
        if result is None or np.isnan(result["ess_per_s"]):
            return "–" if result is None else "timed out"
        return _figure(result["ess_per_s"]) + "†" * bool(result["faults"])

    rows = [
        [name, *(cell(results.get(s)) for s in (*OURS, *PEER_NAMES)), *(f"**{_figure(x)}×**" for x in ratios(results))]
        for name, results in by_case.items()
    ]
    means = np.exp(np.log([ratios(results) for results in by_case.values()]).mean(0))
    rows.append(["geometric mean", *[""] * (2 + len(PEER_NAMES)), *(f"**{_figure(x)}×**" for x in means)])
    ratio_names = ["`pg.sample` ÷ best peer", "`Gibbs()` ÷ PyMC's steps"]
    return _table(["case", "`pg.sample`", "`Gibbs()`", *PEER_NAMES.values(), *ratio_names], rows)


def startup_table(by_case):
    def nutpie(r):
        return [f"{r['nutpie']:.1f} s", f"{r['cached'] / r['nutpie']:.2f}"] if "nutpie" in r else ["–", "–"]

    rows = [[name, f"{r['first run']:.0f} s", f"{r['cached']:.2f} s", *nutpie(r)] for name, r in by_case.items()]
    return _table(["case", "first run after installing", "kernels cached", "nutpie compiles", "cached ÷ nutpie"], rows)


def scaling_table(results):
    def row(model, small, large):
        time = large["seconds"] / small["seconds"]
        memory = f"{large['memory'] / small['memory']:.1f}×" if small["memory"] > RESOLUTION else "–"
        sweep, peak = f"{_figure(1000 * large['seconds'])} ms", f"{large['memory'] / 1e6:.0f} MB"
        return [
            model,
            f"{large['rows']:,}",
            sweep,
            f"{time:.1f}×",
            peak,
            memory,
            f"{large['memory'] / large['held']:.1f}×",
        ]

    headings = [
        "model",
        "rows",
        "a sweep",
        "÷ a tenth the rows",
        "peak memory",
        "÷ a tenth the rows",
        "÷ data and draws",
    ]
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
    "speed": speed_table,
    "startup": startup_table,
    "scaling": scaling_table,
    "threads": threads_table,
    "kernels": kernels_table,
}


def plot(by_case, path):
    import matplotlib.pyplot as plt

    names = sorted(by_case, key=lambda name: ratios(by_case[name])[0])
    figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
    styles = {"sample": ("pg.sample", "o", "#1764f4"), "step": ("pm.sample with Gibbs()", "o", "#8fb5fa")}
    greys = zip(PEER_NAMES.items(), "xs^vD", ["#555555", "#e07b00", "#2a9d5c", "#2a9d5c", "#a04ac0"], strict=True)
    styles |= {peer: (label, marker, colour) for (peer, label), marker, colour in greys}
    for sampler, (label, marker, colour) in styles.items():
        rates = [by_case[name].get(sampler, {}).get("ess_per_s", np.nan) for name in names]
        axes.scatter(rates, names, marker=marker, color=colour, label=label, s=60 if sampler in OURS else 24, zorder=2)
    axes.set(xscale="log", xlabel="smallest bulk ESS per second, one core")
    axes.grid(color="#e6e6e6")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
