"""Priors, likelihoods and posteriors."""
