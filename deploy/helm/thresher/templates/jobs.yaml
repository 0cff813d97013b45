{{- range $name, $job := .Values.jobs }}
---
apiVersion: v1
kind: ConfigMap
metadata: { name: job-{{ $name }} }
data: {{- merge (dict "job.toml" $job.toml) ($job.files | default dict) | toJson | nindent 2 }}
---
apiVersion: batch/v1
kind: CronJob
metadata: { name: {{ quote $name }} }
spec:
  schedule: {{ quote $job.schedule }}
  timeZone: {{ $job.timeZone | default "Etc/UTC" | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:
        rules:
          - action: Ignore
            onPodConditions: [{ type: DisruptionTarget, status: "True" }]
          - action: FailJob
            onExitCodes: { containerName: submit, operator: In, values: [2, 3] }
      template:
        metadata: { labels: { app: submit } }
        spec:
          restartPolicy: Never
          {{- include "thresher.pod" $ | nindent 10 }}
          containers:
            - name: submit
              image: {{ include "thresher.image" $ }}
              command:
                - coordinator
                - submit
                - /etc/thresher/job/job.toml
                - --json
                - --detach-on-sigterm
                - --run-key=$(JOB_ID)
                - --cluster=https://coordinator-0.coordinator:50050,https://coordinator-1.coordinator:50050
                {{- range $job.args }}
                - {{ toJson . }}
                {{- end }}
              envFrom:
                - secretRef: { name: alert, optional: true }
              env:
                - name: JOB_ID
                  valueFrom: { fieldRef: { fieldPath: "metadata.labels['batch.kubernetes.io/controller-uid']" } }
                {{- with include "thresher.otlpEndpoint" $ }}
                - { name: OTEL_EXPORTER_OTLP_ENDPOINT, value: {{ quote . }} }
                {{- end }}
                {{- range $variable, $value := $.Values.env }}
                {{- if hasPrefix "OTEL_" $variable }}
                - { name: {{ quote $variable }}, value: {{ toJson $value }} }
                {{- end }}
                {{- end }}
                - { name: THRESHER_LOG_FORMAT, value: json }
                - { name: THRESHER_TLS_CA, value: /etc/thresher/tls/ca.crt }
                - { name: THRESHER_TLS_CERT, value: /etc/thresher/tls/tls.crt }
                - { name: THRESHER_TLS_KEY, value: /etc/thresher/tls/tls.key }
              resources: {{ toJson $.Values.submit.resources }}
              {{- include "thresher.container" $ | nindent 14 }}
              volumeMounts:
                - { name: job, mountPath: /etc/thresher/job, readOnly: true }
                - { name: tls, mountPath: /etc/thresher/tls, readOnly: true }
          volumes:
            - { name: job, configMap: { name: job-{{ $name }} } }
            - { name: tls, secret: { secretName: client-tls } }
{{- end }}
