"""Gaussian processes with persistent effects, outliers and regimes."""
