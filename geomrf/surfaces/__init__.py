"""Random surfaces from repeated station data. Import the estimator from ``geomrf``."""
