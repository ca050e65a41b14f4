"""Times that an analysis is given."""

import xarray as xr

from hoqst_hpc.errors import InputError
from hoqst_hpc.units import UNITS


def times_in_ns(times: xr.DataArray, key: str) -> xr.DataArray:
    """Return `times` in ns, going by their `units` attribute; without one they are in ns."""
    if times.dtype.kind not in "fiu" or bool((times < 0).any()):
        raise InputError(f"expected times of at least zero, got {times.values!s:.80}.", key)
    if times.name == "tau" and "t" in times.coords:
        raise InputError("'tau' is a fraction of the duration, not a time. Use 't'.", key)
    units = times.attrs.get("units", "1")
    factor, base = (1.0, "ns") if units in ("", "1") else UNITS.get(units, (1.0, units))
    if base != "ns":
        raise InputError(f"{times.name!r} is in {units}. Name a time.", key)
    return times.astype(float) * factor
