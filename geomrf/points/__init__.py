"""Point processes. Import the estimators from ``geomrf``."""
