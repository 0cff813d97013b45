{{- /* These are the very files that Kustomize uses: `files` links to them. */}}
{{- if .Values.monitoring.enabled }}
{{- $configMaps := "" }}
{{- range (.Files.Get "files/settings/kustomization.yaml" | fromYaml).configMapGenerator }}
{{- $data := dict }}
{{- range .files }}
{{- $_ := set $data (base .) ($.Files.Get (print "files/settings/" .)) }}
{{- end }}
{{- $configMaps = print $configMaps (toJson $data) }}
---
apiVersion: v1
kind: ConfigMap
metadata: { name: {{ .name }} }
data: {{- toYaml $data | nindent 2 }}
{{- end }}

{{- range $app := list "collector" "grafana" "prometheus" "tempo" }}
{{- range $.Files.Get (printf "files/workloads/%s.yaml" $app) | splitList "\n---\n" }}
{{- $object := fromYaml . }}
{{- with $object.spec.template }}
{{- $_ := set .metadata "annotations" (dict "checksum/settings" (sha256sum $configMaps)) }}
{{- $pod := .spec }}
{{- range $.Values.image.pullSecrets }}
{{- $_ := set $pod "imagePullSecrets" (append ($pod.imagePullSecrets | default list) (dict "name" .)) }}
{{- end }}
{{- $_ := mergeOverwrite (first .spec.containers) (get $.Values.monitoring.overrides $app | default dict) }}
{{- end }}
{{- range $claim := $object.spec.volumeClaimTemplates }}
{{- with $.Values.storage.className }}
{{- $_ := set $claim.spec "storageClassName" . }}
{{- end }}
{{- end }}
---
{{ toYaml $object }}
{{- end }}
{{- end }}
{{- end }}
