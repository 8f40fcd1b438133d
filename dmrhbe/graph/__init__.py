"""All that knows Dask. Each stage is a graph that the scheduler holds whole.

`runner` is how tasks are submitted: to a `cluster`, or to `threads`, as `clients` decides. Then, as data flows:

1. `loading` reads the points into `shards`, and `tables` builds each shard's tables and digest.
2. `queries` cuts a call into `blocks`, and `homing` brings separate queries to their home shards.
3. `walking` takes each block through its home shard and the digest.
4. `visiting` answers the visits that are left, and adds up their sums. An `exchange` carries them there and back.
5. `output` delivers the results.

`answers` joins these steps, or takes the short way of `broadcast`. `caps` takes the way of `streaming`.
`probes` runs a plan's trials and the audit. `budget` shares out a worker's memory.
"""
