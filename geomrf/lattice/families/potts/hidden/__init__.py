"""Classes behind the bands of an image: a classifier gives the evidence, and a Potts field smooths it."""
