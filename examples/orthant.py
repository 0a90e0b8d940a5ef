"""A correlated trivariate normal in the positive orthant: plain against whitened, and Rao-Blackwellised marginals.

Plain Gibbs moves along the axes, in short steps. By default the moves are along uncorrelated directions.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gibbs as pg

mean = np.array([-0.5, 0.0, 1.0])
cov = 0.98 + 0.02 * np.eye(3)


def main():
    with pm.Model() as model:
        x = pm.MvNormal("x", mean, cov)
        pm.Potential("positive", pm.math.switch((x > 0).all(), 0, -np.inf))

        print(pg.explain())
        steps = {"plain": pg.TruncatedNormalGibbs([x], elementwise=True), "whitened": pg.TruncatedNormalGibbs([x])}
        options = dict(chains=4, random_seed=1, progressbar=False, compute_convergence_checks=False)
        runs = {name: pg.sample(5000, step=step, **options) for name, step in steps.items()}
        estimates = pg.rao_blackwell(runs["whitened"])

    for name, idata in runs.items():
        print(f"{name}: effective draws of 20,000: {az.ess(idata)['x'].values.round()}")
    print(estimates["x"].to_pandas().round(4))
    plot(runs, model)
    return runs, estimates


def plot(runs, model):
    figure = plt.figure(figsize=(8, 5), layout="constrained")
    top, bottom = figure.subfigures(2)
    for ax, (name, idata) in zip(top.subplots(1, 2, sharey=True), runs.items(), strict=True):
        ax.plot(idata.posterior["x"].values[0, :300, 0], lw=0.8)
        ax.set(title=f"x[0], {name}", xlabel="sweep")
    pg.plot_marginal(runs["whitened"], "x", model=model, ax=bottom.subplots(1, 3))
    figure.savefig("orthant.png")


if __name__ == "__main__":
    main()
