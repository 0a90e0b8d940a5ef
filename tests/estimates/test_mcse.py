import numpy as np
import pytest
import xarray as xr
from scipy import signal

import pymc_gibbs as pg
from tests.estimates.cases import sampled


@pytest.mark.parametrize("rho", [0.0, 0.8, -0.5])
def test_autoregression_of_known_variance(rho):
    chains, length, copies, size = 2, 10_000, 100, 100
    noise = np.random.default_rng(3).normal(size=(chains, length + 200, copies))
    draws = 7 + signal.lfilter([1], [1, -rho], noise, axis=1)[:, 200:]
    # The variance of a batch's mean, times its size: the long-run variance, less an end effect.
    expected = (1 - 2 * rho * (1 - rho**size) / (size * (1 - rho**2))) / (1 - rho) ** 2
    ratios = pg.batch_means_mcse(draws) ** 2 * chains * length / expected
    assert ratios.shape == (copies,) and abs(ratios.mean() - 1) < 4 * np.sqrt(2 / 199 / copies)


def test_by_hand_and_with_labels():
    assert pg.batch_means_mcse([9, 1, 3, 5, 7], batch_size=2) == pytest.approx(np.sqrt(8 * 2 / 5))
    idata = sampled("regression")[2]
    errors = pg.batch_means_mcse(idata)
    assert isinstance(errors, xr.Dataset) and errors["beta"].dims == ("beta_dim_0",)
    np.testing.assert_allclose(errors["beta"], pg.batch_means_mcse(idata.posterior["beta"].values))
    first = idata.posterior["variance"].isel(chain=0)
    assert pg.batch_means_mcse(first) == pytest.approx(pg.batch_means_mcse(first.values))


def test_bad_input():
    with pytest.raises(ValueError, match="two batches"):
        pg.batch_means_mcse(np.arange(10), batch_size=6)
    with pytest.raises(ValueError, match="batch_size"):
        pg.batch_means_mcse(np.arange(10), batch_size=0)
    with pytest.raises(ValueError, match="draw"):
        pg.batch_means_mcse(xr.DataArray(np.arange(10)))
