"""Poisson processes with a log-linear trend."""
