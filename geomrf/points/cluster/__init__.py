"""Poisson cluster processes with a common, possibly anisotropic, normal dispersal (Castelloe 1998)."""
