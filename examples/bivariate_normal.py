"""The textbook Gibbs sampler on a bivariate normal: its path, its autocorrelation, the scans, and blocking.

The answer is known: P(x >= 0 and y >= 0) = 1/4 + arcsin(rho) / (2 pi).
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gibbs as pg

SCANS = ["systematic", "reversible", "random", "permutation"]


def run(rho):
    with pm.Model():
        x = pm.Normal("x", 0, 1)
        y = pm.Normal("y", rho * x, np.sqrt(1 - rho**2))
        steps = {scan: pg.Gibbs(blocks=[x, y], scan=scan, sweeps=1, accelerate=False) for scan in SCANS}
        steps["one block"] = pg.Gibbs(blocks=[[x, y]])
        options = dict(chains=2, random_seed=1, progressbar=False, compute_convergence_checks=False)
        return {name: pg.sample(100_000, step=step, **options).posterior for name, step in steps.items()}


def autocorrelation(draws, lags):
    x = draws.values - draws.values.mean()
    return np.array([(x[:, lag:] * x[:, : x.shape[1] - lag]).mean() for lag in lags]) / x.var()


def main():
    runs = {rho: run(rho) for rho in (0.3, 0.99)}
    for rho, posteriors in runs.items():
        print(f"rho = {rho}: P(both >= 0) is {1 / 4 + np.arcsin(rho) / (2 * np.pi):.4f}")
        for name, posterior in posteriors.items():
            both = ((posterior["x"] >= 0) & (posterior["y"] >= 0)).values.astype(float)
            error, lag_one = az.mcse(both).item(), autocorrelation(posterior["x"], [1])[0]
            print(f"  {name:12} {both.mean():.4f} +/- {error:.4f}   lag-1 autocorrelation of x {lag_one:6.3f}")
    plot(runs)
    return runs


def plot(runs):
    figure, rows = plt.subplots(2, 2, figsize=(8, 6), width_ratios=[2, 3], layout="constrained")
    for (left, right), (rho, posteriors), lags in zip(rows, runs.items(), [range(9), range(201)], strict=True):
        angle = np.linspace(0, 2 * np.pi, 200)
        for radius in (1, 2, 3):
            left.plot(radius * np.cos(angle), radius * np.cos(angle - np.arccos(rho)), color="0.8", lw=1)
        x, y = (posteriors["systematic"][name].values[0, :31] for name in "xy")
        left.plot(x, y, drawstyle="steps-post", lw=1)  # x moves, then y
        left.set(title=f"30 sweeps at ρ = {rho}", xlabel="x", ylabel="y", aspect="equal")
        for name, posterior in posteriors.items():
            right.plot(lags, autocorrelation(posterior["x"], lags), "--" if name == "permutation" else "-", label=name)
        right.set(title=f"Autocorrelation of x at ρ = {rho}", xlabel="lag, in sweeps")
    rows[0, 1].legend(frameon=False)
    figure.savefig("bivariate_normal.png", dpi=80)


if __name__ == "__main__":
    main()
