"""Users' arrays, frames and files. All input passes through `sources`; `tables` and `paths` choose the reader.

Arrays: `containers`, `npy`, `zarr_arrays`. Tables: `delimited`, `excel`, `frames`, `parquet`. Results: `outputs`.
"""
