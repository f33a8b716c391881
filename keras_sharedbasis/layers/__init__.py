"""The layers from which shared-basis networks are built."""
