"""Draws as the object that `pm.sample` returns: InferenceData on PyMC 5, and a DataTree on PyMC 6."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as backend
from pymc.stats.convergence import log_warnings, run_convergence_checks

USES_DATATREE = int(pm.__version__.split(".")[0]) >= 6
_PymcConverter: Any = backend.DataTreeConverter if USES_DATATREE else backend.InferenceDataConverter


class _Converter(_PymcConverter):
    """PyMC's own converter, with groups of draws that are handed over as arrays and not copied."""

    def __init__(self, groups: Mapping[str, Mapping[str, np.ndarray]], attrs: dict[str, Any], **options: Any) -> None:
        super().__init__(prior={}, **options)
        self.prior, self.groups, self.attrs = None, groups, attrs

    def _dataset(self, group: str) -> Any:
        library = {"inference_library" if USES_DATATREE else "library": pm}
        dims = self.dims if group == "posterior" else None
        data = backend.dict_to_dataset(
            dict(self.groups[group]), coords=self.coords, dims=dims, attrs=self.attrs, **library
        )
        return {group: data} if USES_DATATREE else data

    def posterior_to_xarray(self) -> Any:
        return self._dataset("posterior")

    def sample_stats_to_xarray(self) -> Any:
        return self._dataset("sample_stats")


def to_result(
    model: pm.Model,
    posterior: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    attrs: dict[str, Any],
    idata_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """The arrays are indexed by chain, then draw."""
    options = {"save_warmup": False, **(idata_kwargs or {}), "model": model}
    return _Converter({"posterior": posterior, "sample_stats": stats}, attrs, **options).to_inference_data()


def group_of(result: Any, name: str) -> xr.Dataset:
    return result[name].to_dataset() if isinstance(result, xr.DataTree) else result[name]


def check_convergence(result: Any, model: pm.Model) -> None:
    """Log PyMC's warnings. Its checks look at free variables only, and fail if none was stored."""
    if any(rv.name in result["posterior"] for rv in model.free_RVs):
        log_warnings(run_convergence_checks(result, model))


def thinned(result: Any, thin: int) -> Any:
    """Every `thin`-th draw, numbered from 0 again."""
    for name in list(result.children if USES_DATATREE else result.groups()) if thin > 1 else []:
        if "draw" in (group := group_of(result, name)).dims:
            group = group.isel(draw=slice(thin - 1, None, thin))
            result[name] = group.assign_coords(draw=np.arange(group.sizes["draw"]))
    return result
