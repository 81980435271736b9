"""Geodata to arrays and back: sites, neighbours, windows, CRS and layers. Internal."""
