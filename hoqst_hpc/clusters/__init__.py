"""From a profile to a dask client, and batch submission."""
