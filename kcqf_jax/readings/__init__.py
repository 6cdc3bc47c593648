"""What a filter predicts for a row's readings, whether it holds the state as a Gaussian or as weighted samples."""
