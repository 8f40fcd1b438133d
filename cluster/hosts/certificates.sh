#!/bin/bash
# Make a private certificate authority, one certificate, and a Dask configuration that accepts nothing else.
# Copy the folder to the same path on every host, and set DASK_CONFIG=FOLDER/dask.yaml there.
set -euo pipefail
[ $# = 1 ] || { echo "usage: $0 NEW_FOLDER" >&2; exit 2; }

umask 077
mkdir "$1"
cd "$1"
new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365)
"${new[@]}" -subj /CN=dask-authority -addext keyUsage=critical,keyCertSign -keyout ca.key -out ca.pem
"${new[@]}" -subj /CN=dask -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key -keyout dask.key -out dask.pem
rm ca.key # so that nobody can sign another certificate

cat >dask.yaml <<YAML
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: "$PWD/ca.pem"
      scheduler: {cert: "$PWD/dask.pem", key: "$PWD/dask.key"}
      worker: {cert: "$PWD/dask.pem", key: "$PWD/dask.key"}
      client: {cert: "$PWD/dask.pem", key: "$PWD/dask.key"}
YAML
echo "export DASK_CONFIG=$PWD/dask.yaml"
