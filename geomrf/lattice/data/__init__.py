"""From a layer and its responses to the arrays of a lattice model."""
