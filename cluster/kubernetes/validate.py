"""Check job.yaml against the DaskJob schema that the dask-kubernetes package ships. It needs no cluster.

pip install dask-kubernetes jsonschema && python cluster/kubernetes/validate.py
"""

import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import yaml

JOB = Path(__file__).with_name("job.yaml")
DEFINITION = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def strict(schema):
    """Kubernetes drops a misspelt field in silence; here it is an error."""
    if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
        schema.setdefault("additionalProperties", False)
    for child in [*schema.get("properties", {}).values(), *([schema["items"]] if "items" in schema else [])]:
        strict(child)
    return schema


def main(path=JOB):
    package = distribution("dask-kubernetes")
    definition = yaml.safe_load(package.locate_file(DEFINITION).read_text())["spec"]
    job = yaml.safe_load(Path(path).read_text())
    versions = {f"{definition['group']}/{version['name']}": version for version in definition["versions"]}
    if job["apiVersion"] not in versions or job["kind"] != definition["names"]["kind"]:
        sys.exit(f"{path} is not a DaskJob of {', '.join(versions)}")
    schema = versions[job["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    errors = list(jsonschema.Draft4Validator(strict(schema)).iter_errors(job["spec"]))
    if errors:
        sys.exit("\n".join(f"spec{error.json_path[1:]}: {error.message}" for error in errors))
    print(f"{path} is a valid DaskJob for dask-kubernetes {package.version}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
