"""Generalised linear models over a latent Gaussian Markov field."""
