"""Random surfaces from repeated station data. Import the estimators from ``geomrf``."""
