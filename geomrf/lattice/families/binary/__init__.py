"""The binary pairwise field behind `Ising` and `Autologistic`."""
