"""A network that corrects shadow estimates, trained on simulations of a prior."""
