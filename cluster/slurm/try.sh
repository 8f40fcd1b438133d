#!/bin/bash
# Run the SLURM recipe on a one-node SLURM that lives only as long as this script.
# Needs root, and Debian's slurm-wlm, munge and iproute2.
#
#     cluster/slurm/try.sh kde points.zarr --out density.zarr
set -euo pipefail

# In namespaces of their own, the daemons are out of the network's reach and end with the script.
[ $$ = 1 ] || exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # SLURM resolves no name on a host whose only address is 127.0.0.1

state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=trial Nodes=ALL Default=YES State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --log-file "$state/munge.log" --seed-file "$state/munge.seed"
slurmctld
slurmd

timeout 1800 python "$(dirname "$0")/run.py" --jobs 2 --cores 1 --memory 3GB --interface lo --logs "$state/logs" -- "$@" ||
    { tail -n 20 "$state"/*.log "$state"/logs/*.err; exit 1; }
squeue --states all
