"""Fused, vectorised CPU kernels, compiled and cached by Numba."""
