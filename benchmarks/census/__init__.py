"""Count what an H100 and a TPU v5e would do for each call, by compiling for them with no device at hand."""
