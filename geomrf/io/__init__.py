"""Writing layers and storing models. Internal."""
