apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: { name: worker }
spec:
  scaleTargetRef: { name: worker }
  minReplicaCount: 1
  maxReplicaCount: 20
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # Few tasks wait between two stages, and a worker that leaves takes its shuffle files along.
        scaleDown: { stabilizationWindowSeconds: 300 }
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.thresher.svc:9090
        query: max(thresher_remaining_tasks)
        # A worker's slots.
        threshold: "2"
        # Without an answer, the workers stay as they are.
        ignoreNullValues: "false"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: keda }
spec:
  podSelector: { matchLabels: { app: prometheus } }
  ingress:
    - ports: [{ port: 9090 }]
      from:
        - namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: keda } }
