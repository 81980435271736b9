"""Fitting and simulating, once for all families."""
