"""Tensor trains, also called matrix product states."""
