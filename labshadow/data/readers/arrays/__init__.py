"""Outcomes in arrays: NumPy, MATLAB and HDF5."""
