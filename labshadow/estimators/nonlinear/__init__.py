"""Purities, moments and overlaps, from products of independent shots."""
