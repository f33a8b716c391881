"""Reading, decoding and batching images."""
