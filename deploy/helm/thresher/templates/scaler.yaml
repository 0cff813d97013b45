{{- $scaler := .Values.scaler }}
{{- if and (ne $scaler.kind "none") (gt (int $scaler.minWorkers) (int $scaler.maxWorkers)) }}
{{- fail "scaler.minWorkers is more than scaler.maxWorkers" }}
{{- end }}
{{- if eq $scaler.kind "keda" }}
{{- $own := ternary (printf "http://prometheus.%s.svc:9090" .Release.Namespace) "" .Values.monitoring.enabled }}
{{- $address := .Values.monitoring.prometheusAddress | default $own }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: { name: worker }
spec:
  scaleTargetRef: { name: worker }
  minReplicaCount: {{ $scaler.minWorkers }}
  maxReplicaCount: {{ $scaler.maxWorkers }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown: { stabilizationWindowSeconds: {{ $scaler.scaleDownSeconds }} }
  triggers:
    - type: prometheus
      metadata:
        serverAddress: {{ required "KEDA needs a Prometheus: set monitoring.prometheusAddress, or another scaler.kind" $address | quote }}
        query: max(thresher_remaining_tasks)
        threshold: {{ quote .Values.worker.slots }}
        ignoreNullValues: "false"
{{- if .Values.monitoring.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: keda }
spec:
  podSelector: { matchLabels: { app: prometheus } }
  ingress:
    - ports: [{ port: 9090 }]
      from:
        - namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: {{ quote $scaler.kedaNamespace }} } }
{{- end }}
{{- else if eq $scaler.kind "hpa" }}
{{- if lt (int $scaler.minWorkers) 1 }}
{{- fail "an HPA cannot scale to zero: set scaler.minWorkers to 1 or more, or use KEDA" }}
{{- end }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: { name: worker }
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: worker }
  minReplicas: {{ $scaler.minWorkers }}
  maxReplicas: {{ $scaler.maxWorkers }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 50 }
  behavior:
    scaleDown: { stabilizationWindowSeconds: {{ $scaler.scaleDownSeconds }} }
{{- end }}
