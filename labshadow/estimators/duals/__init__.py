"""Estimators whose snapshots are fitted to the data, to lower the variance."""
