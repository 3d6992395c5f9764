"""Sampling a transpiled circuit under gate noise without simulating it again for every setting."""
