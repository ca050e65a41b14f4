"""The initial rate of decay of a population, as in the entanglement-witness experiment."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from hoqst_hpc.analysis.times import times_in_ns
from hoqst_hpc.analysis.two_exponentials import MIN_TIMES, fit_two_exponentials
from hoqst_hpc.errors import InputError, did_you_mean

_TRUSTED_TIMES = 6
_TRUSTED_ERROR = 0.05
# A component that has decayed by e^-3 at the first sample has no measurable slope.
_RESOLVED_DECAY = 3.0
_CURVES_AT_ONCE = 256


def initial_rate(values: xr.DataArray, along: str, *, name: str = "Gamma") -> xr.Dataset:
    """Fit a exp(b t) + c exp(d t) along a time and return Γ = -ab - cd, in 1/ns.

    `along` is a coordinate of `values`, such as a swept duration or "t". Beside
    `name` the result holds `name_stderr`, `name_residual` (root mean square) and `name_poor_fit`.
    A fit is poor if it has fewer than six times, lacks some of its points, decays before the
    first sample, or if Γ is uncertain by more than 5%. The uncertainty includes how far Γ moves
    when the last third of the times is left out, which shows a third timescale.
    """
    if not isinstance(values, xr.DataArray):
        kind = type(values).__name__
        raise InputError(f"expected one variable, such as result.P_111; got a {kind}.", "values")
    if values.dtype.kind == "c":
        raise InputError(f"{values.name} is complex; fit its real part or its size.", "values")
    if along not in values.coords:
        known = map(str, values.coords)
        raise InputError(f"{along!r} is not a coordinate. {did_you_mean(along, known)}", "along")
    times = times_in_ns(values[along], "along")
    dim = "tau" if along == "t" and "tau" in times.dims else next(iter(times.dims), None)
    if dim is None or (times.ndim > 1 and dim != "tau"):
        raise InputError(f"{along!r} must vary along one dimension, but has {times.dims}.", "along")
    count = values.sizes[dim]
    if count < MIN_TIMES or (times.ndim == 1 and len(np.unique(times, equal_nan=False)) < count):
        raise InputError(
            f"the fit needs at least {MIN_TIMES} times, all different; {along!r} has "
            f"{times.values!s:.80}.",
            "along",
        )
    ordered = values.transpose(..., dim)
    curves = np.asarray(ordered.values, dtype=float).reshape(-1, count)
    # In a sweep of durations, each curve has times of its own.
    own_times = times.variable.set_dims(dict(ordered.sizes)).values.reshape(-1, count)
    results = _rates(own_times, curves).reshape(4, *ordered.shape[:-1])

    dims = ordered.dims[:-1]
    of = f" of {values.name}" if values.name else ""
    units = values.attrs.get("units", "1")
    return xr.Dataset(
        {
            name: (dims, results[0], {"units": "1/ns", "long_name": f"initial decay rate{of}"}),
            f"{name}_stderr": (
                dims,
                results[1],
                {"units": "1/ns", "long_name": f"uncertainty of {name} from the fit"},
            ),
            f"{name}_residual": (
                dims,
                results[2],
                {"units": units, "long_name": f"root-mean-square residual of the fit for {name}"},
            ),
            f"{name}_poor_fit": (
                dims,
                results[3] != 0,
                {"units": "1", "long_name": f"the fit for {name} is not to be trusted"},
            ),
        },
        coords={key: coord for key, coord in values.coords.items() if dim not in coord.dims},
    )


def _rates(times: NDArray[np.float64], curves: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return rows of rate, uncertainty, residual and the poor-fit flag."""
    results = np.full((4, len(curves)), np.nan)
    marked = np.where(np.isfinite(curves) & np.isfinite(times), times, -1.0)
    patterns, pattern_of = np.unique(marked, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        used, columns = np.unique(pattern, return_index=True)
        used, columns = used[used >= 0], columns[used >= 0]
        if len(used) < MIN_TIMES:
            continue
        rows = np.flatnonzero(pattern_of == index)
        for start in range(0, len(rows), _CURVES_AT_ONCE):
            some = rows[start : start + _CURVES_AT_ONCE]
            results[:, some] = _judged_fit(used, curves[some][:, columns])
        if len(used) < len(pattern):
            results[3, rows] = True
    return results


def _judged_fit(times: NDArray[np.float64], curves: NDArray[np.float64]) -> NDArray[np.float64]:
    fit = fit_two_exponentials(times, curves)
    allowed = _TRUSTED_ERROR * np.abs(fit.slope)
    error = fit.stderr
    if len(times) >= _TRUSTED_TIMES:
        early = max(_TRUSTED_TIMES - 1, 2 * len(times) // 3)
        refit = fit_two_exponentials(times[:early], curves[:, :early])
        # Only a shift beyond the shorter fit's own noise speaks against the form of the curve.
        shift = np.fmax(np.abs(refit.slope - fit.slope) - 2 * refit.stderr, 0)
        error = np.hypot(error, shift)
    unresolved = (fit.fastest_rate * times[times > 0][0] > _RESOLVED_DECAY) & (
        np.abs(fit.first_secant - fit.slope) > allowed
    )
    poor = ~(error < allowed) | unresolved | (len(times) < _TRUSTED_TIMES)
    return np.array([-fit.slope, error, fit.residual, poor])
