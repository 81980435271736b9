"""Model-free engines, which see a model through a small protocol. Internal."""
