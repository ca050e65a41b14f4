"""Trajectory ensembles: quantum jumps, classical noise and their statistics."""
