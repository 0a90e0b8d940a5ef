"""Probit regression on nearly separated data: plain Albert-Chib, the scale move, and importance sampling.

Data: 55 patients, 18 with latent membranous lupus nephritis (van Dyk and Meng 2001, table 1).
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gibbs as pg

cells = np.array([  # IgG3 - IgG4, IgA, cases, patients
    [-3, 0, 0, 1], [-2.5, 0, 0, 3], [-2, 0, 0, 7], [-1.5, 0, 0, 6], [-1, 0, 0, 6], [-.5, 0, 0, 4],
    [0, 0, 0, 3], [.5, 0, 3, 4], [1, 0, 1, 1], [1.5, 0, 1, 1], [-1.5, .5, 0, 1], [-1, .5, 0, 1],
    [-1, 1, 0, 1], [0, 1, 0, 1], [.5, 1, 1, 1], [1, 1, 1, 1], [-.5, 1.5, 1, 1], [0, 1.5, 1, 1],
    [.5, 1.5, 1, 1], [1, 1.5, 1, 1], [1.5, 1.5, 2, 2], [-2, 2, 0, 1], [-1, 2, 0, 1], [.5, 2, 1, 1],
    [1, 2, 4, 4],
])  # fmt: skip
X = np.column_stack([np.ones(len(cells)), cells[:, :2]])
cases, patients = cells[:, 2:].T.astype(int)


def main():
    with pm.Model(coords={"term": ["intercept", "IgG", "IgA"]}):
        beta = pm.Flat("beta", dims="term")
        pm.Binomial("cases", patients, pm.math.invprobit(X @ beta), observed=cases)

        steps = {
            "plain": pg.AlbertChibProbit([beta], accelerate=False),
            "scale move": pg.AlbertChibProbit([beta], accelerate="scale"),
            "all moves (default)": pg.AlbertChibProbit([beta]),
        }
        options = dict(chains=4, random_seed=1, progressbar=False, compute_convergence_checks=False)
        runs = {name: pg.sample(25_000, tune=10_000, step=step, **options) for name, step in steps.items()}
        weighted = pg.importance_sample(draws=100_000, random_seed=1)

    print("The mean of IgG's coefficient, from 100,000 draws:")
    slopes = {name: idata.posterior["beta"].sel(term="IgG").values for name, idata in runs.items()}
    for name, slope in slopes.items():
        print(f"  {name:20} {slope.mean():.2f} +/- {az.mcse(slope).item():.2f}   ESS {az.ess(slope):6.0f}")
    mean, error = weighted.estimates["beta"].sel(term="IgG", statistic=["mean", "mcse_mean"]).values
    ess, k = weighted.attrs["ess"], weighted.attrs["pareto_k"]
    print(f"  {'importance sampling':20} {mean:.2f} +/- {error:.2f}   ESS {ess:6.0f}   Pareto k {k:.2f}")
    plot(slopes | {"importance resample": weighted.posterior["beta"].sel(term="IgG").values})
    return runs, weighted


def autocorrelation(draws, lags):
    x = draws - draws.mean()
    return np.array([(x[:, lag:] * x[:, : x.shape[1] - lag]).mean() for lag in lags]) / x.var()


def plot(slopes):
    layout = [[name, "lags"] for name in slopes]
    figure, axes = plt.subplot_mosaic(layout, figsize=(8, 5), layout="constrained")
    for k, (name, slope) in enumerate(slopes.items()):
        axes[name].plot(slope[0, :500], color=f"C{k}", lw=0.6)
        axes[name].set(ylim=(0, 27), ylabel="IgG")
        axes[name].set_title(name, fontsize="medium")
        axes[name].label_outer()
        axes["lags"].plot(autocorrelation(slope, range(61)), label=name)
    axes[name].set(xlabel="draw")
    axes["lags"].set(title="Autocorrelation", xlabel="lag")
    axes["lags"].legend(frameon=False, loc="center right")
    figure.savefig("lupus.png", dpi=80)


if __name__ == "__main__":
    main()
