{{ .Files.Get "files/network.yaml" }}
{{- with .Values.monitoring.scrapers }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: scrapers }
spec:
  podSelector: { matchExpressions: [{ key: app, operator: In, values: [coordinator, worker] }] }
  ingress:
    - ports: [{ port: 9464 }]
      from: {{ toJson . }}
{{- end }}
