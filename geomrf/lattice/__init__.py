"""Markov random fields on rasters, polygons and plots. Import the estimators from ``geomrf``."""
