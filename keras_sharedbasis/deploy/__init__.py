"""Measuring, fusing and exporting trained models."""
