# One all-pairs job for the Dask operator, which removes the cluster when the job succeeds or fails.
# Change the image, the two s3:// paths and the number of workers. The secret `s3` holds
# AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and, for a store other than AWS, AWS_ENDPOINT_URL.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dmrhbe
spec:
  job:
    spec:
      # The operator frees the workers only once this pod has ended, and a pod that restarts never fails.
      restartPolicy: Never
      containers:
        - name: job
          image: &image dmrhbe:0.2.0
          envFrom: &credentials
            - secretRef: {name: s3}
          # The operator sets DASK_SCHEDULER_ADDRESS. Shards are sized for the workers present, so wait for them.
          command: [sh, -ec]
          args:
            - |
              python -c "import distributed; distributed.Client().wait_for_workers(4, timeout=1800)"
              dmrhbe kde s3://bucket/points.zarr --out s3://bucket/density.zarr --leave-one-out \
                --scheduler "$DASK_SCHEDULER_ADDRESS"
          resources:
            requests: {cpu: "1", memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              envFrom: *credentials
              command: [dask, worker]
              args: [--name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 16GiB, --local-directory, /scratch]
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
              volumeMounts:
                - {name: scratch, mountPath: /scratch}
          volumes:
            - {name: scratch, emptyDir: {}}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 4Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dmrhbe
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
