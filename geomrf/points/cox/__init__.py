"""Log-Gaussian Cox processes, on a grid."""
