"""Users' arrays, frames and files, which keep their meaning or are refused by name.

Start at `sources`, through which all input passes. `paths` and `tables` choose the reader. `inputs` stands
before it for an index's points and queries, and joins a list of files through `stacked`.

- Arrays: `containers` (with `packing`), `npy` and `zarr_arrays`. `incomplete` drops their rows for the command.
- Tables: `columns` says which column plays which part. `text`, `scanning`, `dialect` and `delimited` read CSV, and
  `excel` (with `formulas`) follows them. `frames`, `json_lines` and `parquet` (with `logged`) turn typed columns into
  numbers through `cells` (with `extensions`).
- `markers` are the missing values that a user declares, and `suspects` are numbers that seem to be no measurements.
- All readers keep to `limits`, and run their tasks through `runtime.clients.computed`.
- Results leave through `outputs`, or as frames through `labels` and `dask_labels` (with `fingerprints`).
"""
