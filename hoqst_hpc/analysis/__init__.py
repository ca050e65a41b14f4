"""Fits and plots of result datasets."""
