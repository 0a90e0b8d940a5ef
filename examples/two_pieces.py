"""Where Gibbs fails: a support in two separate pieces, and how dispersed starts and R-hat reveal it.

The target is uniform on the grid points of two discs. No row or column meets both, so a chain that moves along the
axes stays in the disc where it starts, although every conditional draw is exact.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gibbs as pg


def inside(x, y):
    return ((x + 10) ** 2 + (y + 10) ** 2 < 90) | ((x - 10) ** 2 + (y - 10) ** 2 < 60)


def main():
    options = dict(draws=2000, chains=8, random_seed=1, progressbar=False, compute_convergence_checks=False)
    runs = {}
    with pm.Model():
        x, y = pm.DiscreteUniform("x", -20, 20), pm.DiscreteUniform("y", -20, 20)
        pm.Potential("discs", pm.math.switch(inside(x, y), 0, -np.inf))
        print(pg.explain())
        runs["one start"] = pg.sample(initvals={"x": 10, "y": 10}, **options)
        runs["dispersed starts"] = pg.sample(**options)

    # The cure: with y - x held fixed, x moves along a diagonal, which meets both discs.
    with pm.Model():
        x = pm.DiscreteUniform("x", -20, 20)
        y = pm.Deterministic("y", x + pm.DiscreteUniform("gap", -20, 20))
        pm.Potential("discs", pm.math.switch(inside(x, y), 0, -np.inf))
        runs["diagonal moves"] = pg.sample(**options)

    support = inside(*np.mgrid[-20:21, -20:21])
    print(f"P(x > 0) is {support[21:].sum() / support.sum():.3f}")
    rhats = {name: float(az.rhat(idata, var_names=["x"])["x"]) for name, idata in runs.items()}
    for name, idata in runs.items():
        print(f"  {name:17} {float((idata.posterior['x'] > 0).mean()):.3f}   R-hat {rhats[name]:.2f}")
    plot(runs, rhats, support)
    return runs, rhats


def plot(runs, rhats, support):
    figure, axes = plt.subplots(1, 3, sharey=True, figsize=(8, 3.3), layout="constrained")
    for ax, (name, idata) in zip(axes, runs.items(), strict=True):
        ax.imshow(support.T, cmap="Greys", vmax=4, origin="lower", extent=(-20.5, 20.5, -20.5, 20.5))
        ax.plot(*(idata.posterior[v].values[:, :8].T for v in "xy"), ".-", lw=0.5, ms=4)
        ax.set(title=f"{name}\nR-hat {rhats[name]:.2f}", xlabel="x")
    axes[0].set(ylabel="y")
    figure.savefig("two_pieces.png")


if __name__ == "__main__":
    main()
