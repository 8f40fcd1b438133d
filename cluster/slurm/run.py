"""Start Dask workers as SLURM jobs, run one dmrhbe command on them over TLS, and release them.

python cluster/slurm/run.py --jobs 8 --cores 16 --memory 64GB -- kde points.zarr --out density.zarr
"""

import argparse
import sys
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from distributed import Security

from dmrhbe.cli import main as dmrhbe


def parse():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, required=True, help="SLURM jobs to submit")
    parser.add_argument("--cores", type=int, required=True, help="cores a job")
    parser.add_argument("--memory", required=True, help="memory a job, such as 64GB")
    parser.add_argument("--threads", type=int, default=4, help="most threads a worker process (default: 4)")
    parser.add_argument("--walltime", default="01:00:00", help="time limit of each job (default: 01:00:00)")
    parser.add_argument("--queue", help="SLURM partition")
    parser.add_argument("--account", help="SLURM account")
    parser.add_argument("--interface", help="network interface that all nodes have, such as ib0")
    parser.add_argument("--scratch", help="folder on each node's own disk, for mapped shards and spilled data")
    parser.add_argument("--logs", type=Path, default=Path("dask-logs"), help="shared folder (default: dask-logs)")
    parser.add_argument("command", nargs="+", help="after --, the arguments of dmrhbe")
    return parser.parse_args()


def main():
    options = parse()
    # Every core gets a thread only if the processes divide the cores.
    threads = max(count for count in range(1, options.threads + 1) if options.cores % count == 0)
    processes = options.cores // threads
    options.logs.mkdir(parents=True, exist_ok=True)
    # Whoever reaches a scheduler can run code on it, and other users share this network.
    security = Security.temporary()
    cluster = SLURMCluster(
        n_workers=options.jobs * processes,
        cores=options.cores,
        processes=processes,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        local_directory=options.scratch,
        log_directory=str(options.logs.resolve()),
        shared_temp_directory=str(options.logs.resolve()),
        security=security,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    )
    tls = {
        "ca-file": security.tls_ca_file,
        "client.cert": security.tls_client_cert,
        "client.key": security.tls_client_key,
    }
    with cluster, dask.config.set({f"distributed.comm.tls.{key}": value for key, value in tls.items()}):
        print(f"waiting for {options.jobs} SLURM jobs; logs are in {options.logs}", file=sys.stderr)
        cluster.wait_for_workers(options.jobs * processes)
        return dmrhbe([*options.command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
