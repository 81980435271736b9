"""Gibbs sweeps and cluster updates on rasters and graphs."""
