"""The models, each with its own mathematics and a thin estimator."""
