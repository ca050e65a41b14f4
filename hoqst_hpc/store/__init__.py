"""The zarr layout of a sweep's results, and its resumption."""
