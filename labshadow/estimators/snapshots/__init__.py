"""Shots turned into snapshots, laid out for the kernels that sum them."""
