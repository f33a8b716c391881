"""`compress`: from a trained model and a device's limits to the best file that fits."""
