"""Vector code and tiles. It knows LLVM, and imports nothing else of the package but its errors.

Read `vectors` (LLVM through Python operators), `jit` (compiling and calling it) with its `cache`, and `formula` (a
kernel as steps). `tiles` and `tally` are the dense sum, on arrays from `memory`.
"""
