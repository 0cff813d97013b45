# With one job, these make the workloads of deploy/kubernetes/keda. docs/operations.md is the manual.

image:
  repository: thresher
  # The chart's appVersion, if empty.
  tag: ""
  pullSecrets: []

storage:
  # All that jobs may read and write: buckets, and kafka://HOST:PORT.
  allow: [s3://lake]
  region: us-east-1
  # A Secret with AWS_*, GOOGLE_*, AZURE_* and THRESHER_KAFKA_* variables. It need not exist.
  secret: storage
  # An existing service account for coordinators and workers, such as one that has a role.
  serviceAccount: ""
  # For the volumes of etcd, Prometheus and Tempo. The cluster's default, if empty.
  className: ""

# Further variables for coordinators and workers, such as AWS_ENDPOINT. The jobs' pods get those that start with OTEL_.
env: {}

# A CronJob for each, of the same name.
#   jobs:
#     shop:
#       schedule: "15 2 * * *"
#       timeZone: Etc/UTC          # optional
#       args: [--env=production]   # optional: more flags for `submit`
#       toml: |                    # or: --set-file jobs.shop.toml=job.toml
#         name = "shop"
#       files:                     # optional: what it includes, beside it
#         revenue.sql: SELECT …
jobs: {}

submit:
  resources:
    requests: { cpu: 50m, memory: 128Mi }
    limits: { memory: 512Mi }

coordinator:
  scratch: 5Gi
  resources:
    requests: { cpu: 500m, memory: 2Gi }
    limits: { memory: 2Gi }

worker:
  slots: 2
  # What a worker holds before it spills: about half of its limit.
  memory: 2GiB
  # Kubernetes writes its sizes without a B.
  scratch: 50Gi
  drainSeconds: 120
  nodeSelector: {}
  tolerations: []
  resources:
    requests: { cpu: "2", memory: 4Gi, ephemeral-storage: 10Gi }
    limits: { memory: 4Gi }

etcd:
  image: gcr.io/etcd-development/etcd:v3.6.7
  volume: 4Gi
  resources:
    requests: { cpu: 100m, memory: 512Mi }
    limits: { memory: 1Gi }

scaler:
  # keda, hpa, or none for a fixed number of minWorkers.
  kind: keda
  minWorkers: 1
  maxWorkers: 20
  scaleDownSeconds: 300
  kedaNamespace: keda

monitoring:
  # One collector, Tempo, Prometheus and Grafana.
  enabled: true
  # For `collector`, `tempo`, `prometheus` and `grafana`: another `image`, and other `resources`.
  overrides: {}
  # For your own monitoring: where spans go, the Prometheus that KEDA asks, and the network peers that may scrape.
  otlpEndpoint: ""
  prometheusAddress: ""
  scrapers: []
