"""The Gaussian field behind `AutoNormal`."""
