"""Estimators: from a Dataset to an Estimate. None of them imports a backend."""
