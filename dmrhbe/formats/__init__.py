"""Users' arrays, frames and files, which keep their meaning or are refused by name.

Start at `sources`, through which all input passes. `paths` and `tables` choose the reader.

- Arrays: `containers` (with `packing`), `npy` and `zarr_arrays`.
- Tables: `columns` says which column plays which part. `text`, `dialect` and `delimited` read CSV, and `excel` follows
  them. `frames` and `parquet` turn typed columns into numbers through `cells`.
- All readers keep to `limits`, and run their tasks through `lazy`.
- Results leave through `outputs`.
"""
