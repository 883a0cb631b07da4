"""Numerical methods that know no flow: sparse LU, Newton, Anderson and vector kernels."""
