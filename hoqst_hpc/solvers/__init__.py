"""Steppers, subspace truncation, trajectories and `solve`. No dask and no files."""
