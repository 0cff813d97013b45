{{- define "thresher.image" -}}
{{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
{{- end }}

{{- define "thresher.otlpEndpoint" -}}
{{ .Values.monitoring.otlpEndpoint | default (ternary "http://collector:4318" "" .Values.monitoring.enabled) }}
{{- end }}

{{- define "thresher.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: { type: RuntimeDefault }
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "thresher.container" -}}
securityContext:
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
  readOnlyRootFilesystem: true
{{- end }}

{{/* What the containers of coordinators and workers share. */}}
{{- define "thresher.server" -}}
image: {{ include "thresher.image" . }}
{{ include "thresher.container" . }}
livenessProbe:
  httpGet: { path: /healthz, port: probes }
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: { path: /readyz, port: probes }
  periodSeconds: 5
  timeoutSeconds: 5
volumeMounts:
  - { name: tls, mountPath: /etc/thresher/tls, readOnly: true }
  - { name: etcd, mountPath: /etc/thresher/etcd, readOnly: true }
  - { name: scratch, mountPath: /scratch }
{{- end }}

{{/* Changed settings replace the pods that read them. */}}
{{- define "thresher.settingsDigest" -}}
checksum/settings: {{ include (print .Template.BasePath "/settings.yaml") . | sha256sum | quote }}
{{- end }}

{{/* These two take an app's name. */}}
{{- define "thresher.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector: { matchLabels: { app: {{ . }} } }
{{- end }}

{{- define "thresher.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: {{ . }} }
spec:
  maxUnavailable: {{ ternary "25%" 1 (eq . "worker") }}
  selector: { matchLabels: { app: {{ . }} } }
  unhealthyPodEvictionPolicy: AlwaysAllow
{{- end }}
