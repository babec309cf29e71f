"""MATLAB, Matrix Market, NumPy and HDF5 files."""
