"""The solvers that are given a PSF: one algorithm a file."""
