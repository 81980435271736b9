"""A binary and a Gaussian response on one lattice (Harms 2019)."""
