"""The trainer and its run folders."""
