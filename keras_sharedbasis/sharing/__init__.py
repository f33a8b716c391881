"""Turning a trained, ordinary network into a shared-basis one."""
