"""Numerical kernels. Arrays go in and arrays come out, and they know nothing of models or of status bits."""
