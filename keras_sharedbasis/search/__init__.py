"""Searching for ranks with KerasTuner."""
