# A scheduler, eight workers and one run, with mutual TLS and output in S3. Create first:
#   secret ghdask-tls  (ca.crt, tls.crt, tls.key)
#   secret ghdask-s3   (the AWS_* variables)
#   persistent volume claim ghdask-job  (job.toml and its loss file, which only the driver mounts)
# Then set the image and the bucket below.
apiVersion: v1
kind: List
items:
  - apiVersion: v1
    kind: Service
    metadata: { name: ghdask-scheduler }
    spec:
      selector: { app: ghdask, role: scheduler }
      ports: [{ port: 8786 }]
  - apiVersion: networking.k8s.io/v1
    kind: NetworkPolicy
    metadata: { name: ghdask }
    spec:
      podSelector: { matchLabels: { app: ghdask } }
      ingress: [{ from: [{ podSelector: { matchLabels: { app: ghdask } } }] }]
  - apiVersion: apps/v1
    kind: Deployment
    metadata: { name: ghdask-scheduler }
    spec:
      selector: { matchLabels: { app: ghdask, role: scheduler } }
      template:
        metadata: { labels: { app: ghdask, role: scheduler } }
        spec:
          containers:
            - name: scheduler
              image: &image ghdask:latest
              command: [dask, scheduler, --protocol=tls, --port=8786, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
              args: &tls [--tls-ca-file=/tls/ca.crt, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
              volumeMounts: [&keys { name: tls, mountPath: /tls, readOnly: true }]
          volumes: [&secret { name: tls, secret: { secretName: ghdask-tls } }]
  - apiVersion: apps/v1
    kind: Deployment
    metadata: { name: ghdask-worker }
    spec:
      replicas: 8
      selector: { matchLabels: { app: ghdask, role: worker } }
      template:
        metadata: { labels: { app: ghdask, role: worker } }
        spec:
          containers:
            - name: worker
              image: *image
              # Keep --memory-limit equal to the limit below. Dask's "auto" scales that by threads over the node's cores.
              command: [dask, worker, "tls://ghdask-scheduler:8786", --nthreads=1, --memory-limit=2Gi, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
              args: *tls
              envFrom: &s3 [{ secretRef: { name: ghdask-s3 } }]
              resources: { requests: { cpu: "1", memory: 2Gi }, limits: { memory: 2Gi } }
              volumeMounts: [*keys]
          volumes: [*secret]
  - apiVersion: batch/v1
    kind: Job
    metadata: { name: ghdask-run }
    spec:
      backoffLimit: 3 # Each retry resumes the run.
      template:
        metadata: { labels: { app: ghdask, role: driver } }
        spec:
          restartPolicy: OnFailure
          containers:
            - name: driver
              image: *image
              command: [ghdask, run, /job/job.toml, --out, "s3://my-bucket/run", --cluster, /etc/ghdask/kubernetes.toml]
              envFrom: *s3
              volumeMounts: [*keys, { name: job, mountPath: /job, readOnly: true }]
          volumes: [*secret, { name: job, persistentVolumeClaim: { claimName: ghdask-job, readOnly: true } }]
