"""The Potts field of several classes: observed in `Potts`, and behind bands in `HiddenPotts`."""
