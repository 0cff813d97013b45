# The cluster without monitoring or scaling. Apply ../keda or ../hpa, which add those.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [coordinator.yaml, etcd.yaml, network.yaml, submit.yaml, worker.yaml]

images:
  # Add `newName`, for the registry to which you pushed the image.
  - { name: thresher, newTag: 0.2.0 }

configMapGenerator:
  - { name: job, files: [job.toml] }
  # For coordinators and workers.
  - name: settings
    literals:
      - AWS_REGION=us-east-1
      - OTEL_EXPORTER_OTLP_ENDPOINT=http://collector:4318
      - THRESHER_ALLOW=s3://lake
      - THRESHER_ETCD=https://etcd-0.etcd:2379,https://etcd-1.etcd:2379,https://etcd-2.etcd:2379
      - THRESHER_ETCD_CA=/etc/thresher/etcd/ca.crt
      - THRESHER_ETCD_CERT=/etc/thresher/etcd/tls.crt
      - THRESHER_ETCD_KEY=/etc/thresher/etcd/tls.key
      - THRESHER_INSECURE_PROBES=[::]:9464
      - THRESHER_LOG_FORMAT=json
      - THRESHER_TLS_CA=/etc/thresher/tls/ca.crt
      - THRESHER_TLS_CERT=/etc/thresher/tls/tls.crt
      - THRESHER_TLS_KEY=/etc/thresher/tls/tls.key
