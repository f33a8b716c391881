"""Errors, atomic files, signals, output, and starting the frameworks."""
