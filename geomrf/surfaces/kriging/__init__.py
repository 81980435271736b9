"""Gaussian fields and normal distributions: arrays in, arrays out."""
