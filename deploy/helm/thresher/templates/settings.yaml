{{- $settings := dict
  "AWS_REGION" .Values.storage.region
  "THRESHER_ALLOW" (join "," .Values.storage.allow | required "storage.allow must name what jobs may use")
  "THRESHER_ETCD" "https://etcd-0.etcd:2379,https://etcd-1.etcd:2379,https://etcd-2.etcd:2379"
  "THRESHER_ETCD_CA" "/etc/thresher/etcd/ca.crt"
  "THRESHER_ETCD_CERT" "/etc/thresher/etcd/tls.crt"
  "THRESHER_ETCD_KEY" "/etc/thresher/etcd/tls.key"
  "THRESHER_INSECURE_PROBES" "[::]:9464"
  "THRESHER_LOG_FORMAT" "json"
  "THRESHER_TLS_CA" "/etc/thresher/tls/ca.crt"
  "THRESHER_TLS_CERT" "/etc/thresher/tls/tls.crt"
  "THRESHER_TLS_KEY" "/etc/thresher/tls/tls.key" }}
{{- with include "thresher.otlpEndpoint" . }}
{{- $_ := set $settings "OTEL_EXPORTER_OTLP_ENDPOINT" . }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: { name: settings }
data: {{- mergeOverwrite $settings .Values.env | toYaml | nindent 2 }}
