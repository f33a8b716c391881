"""Reading checkpoints and saved models."""
