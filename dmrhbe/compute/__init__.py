"""Vector code and tiles: the only place that knows LLVM."""
