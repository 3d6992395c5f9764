"""Files of observables."""
