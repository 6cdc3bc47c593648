"""Check a GPU or a TPU against NumPy, and time the main cases on it."""
