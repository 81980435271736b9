"""Pairwise interaction point processes, conditional on the number of points."""
