"""Weights of four bits: rounding a fused model's kernels, and storing them in each format."""
