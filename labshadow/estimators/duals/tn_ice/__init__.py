"""TN-ICE: the values of one observable's estimator as a tensor train."""
