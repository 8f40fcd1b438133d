# From the root of the repository:
#     docker build -f cluster/kubernetes/Dockerfile -t dmrhbe:0.2.0 .
FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY dmrhbe /src/dmrhbe
RUN pip install --no-cache-dir "/src[s3]" && useradd --create-home --uid 1000 dask

USER 1000
WORKDIR /home/dask
