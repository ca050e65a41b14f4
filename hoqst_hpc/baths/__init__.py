"""Environments: spectra, correlation functions, Lamb shifts and timescales."""
