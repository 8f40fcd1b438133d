#!/bin/bash
# Start this host's part of a cluster over TLS. Further arguments go to Dask.
#
#     start.sh scheduler OWN_ADDRESS
#     start.sh worker OWN_ADDRESS SCHEDULER_ADDRESS --nworkers 4 --nthreads 4 --memory-limit 16GB
set -euo pipefail
: "${DASK_CONFIG:?set it to the dask.yaml that certificates.sh wrote}"

# Dask's status pages have no TLS and no login, so they stay on loopback.
case "${1:-} $#" in
scheduler\ 1 | worker\ [12]) ;;
scheduler\ *) exec dask scheduler --protocol tls --host "$2" --port 8786 --dashboard-address 127.0.0.1:8787 "${@:3}" ;;
worker\ *) exec dask worker "tls://$3:8786" --protocol tls --host "$2" --dashboard-address 127.0.0.1:0 "${@:4}" ;;
esac
sed -n '4,5s/^# */usage: /p' "$0" >&2
exit 2
