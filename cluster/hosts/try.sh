#!/bin/bash
# Run the recipe for plain hosts between four network namespaces: a scheduler, two workers and a client.
# Needs root and iproute2.
#
#     cluster/hosts/try.sh kde points.zarr --out density.zarr
set -euo pipefail

# Namespaces of its own keep the bridge off this machine's network, and end every process with the script.
[ $$ = 1 ] || exec unshare --net --pid --fork --kill-child --mount-proc "$0" "$@"
mkdir -p /run/netns
mount -t tmpfs none /run/netns

here=$(dirname "$0")
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
"$here/certificates.sh" "$state/tls" >/dev/null 2>&1
export DASK_CONFIG=$state/tls/dask.yaml

ip link add switch type bridge
ip link set switch up
for host in 1 2 3 4; do
    ip netns add "host$host"
    ip link add "port$host" type veth peer name eth0 netns "host$host"
    ip link set "port$host" master switch up
    ip -n "host$host" address add "10.0.0.$host/24" dev eth0
    ip -n "host$host" link set eth0 up
    ip -n "host$host" link set lo up
done

ip netns exec host1 "$here/start.sh" scheduler 10.0.0.1 >"$state/1.log" 2>&1 &
for host in 2 3; do
    ip netns exec "host$host" "$here/start.sh" worker "10.0.0.$host" 10.0.0.1 \
        --nthreads 1 --memory-limit 3GB --local-directory "$state" >"$state/$host.log" 2>&1 &
done

ip netns exec host4 python - <<'PYTHON' || { tail -n 20 "$state"/*.log; exit 1; }
from distributed import Client

with Client("tls://10.0.0.1:8786", timeout=60) as client:
    client.wait_for_workers(2, timeout=60)
    print("workers:", *client.nthreads())
PYTHON
timeout 1800 ip netns exec host4 dmrhbe "$@" --scheduler tls://10.0.0.1:8786
