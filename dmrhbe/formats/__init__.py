"""Users' arrays, frames and files. `sources` is where every input enters."""
