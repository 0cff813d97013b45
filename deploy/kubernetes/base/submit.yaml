apiVersion: batch/v1
kind: CronJob
metadata: { name: submit }
spec:
  schedule: "15 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:
        rules:
          # An eviction uses up no try. The next pod follows the same run, by its key.
          - action: Ignore
            onPodConditions: [{ type: DisruptionTarget, status: "True" }]
          # A wrong job file or a gate would stop a second try too.
          - action: FailJob
            onExitCodes: { containerName: submit, operator: In, values: [2, 3] }
      template:
        metadata: { labels: { app: submit } }
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: submit
              image: thresher
              command:
                - coordinator
                - submit
                - /etc/thresher/job/job.toml
                - --json
                - --detach-on-sigterm
                - --run-key=$(JOB_ID)
                - --cluster=https://coordinator-0.coordinator:50050,https://coordinator-1.coordinator:50050
              envFrom:
                - secretRef: { name: alert, optional: true }
              env:
                - name: JOB_ID
                  valueFrom: { fieldRef: { fieldPath: "metadata.labels['batch.kubernetes.io/controller-uid']" } }
                - { name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://collector:4318" }
                - { name: THRESHER_LOG_FORMAT, value: json }
                - { name: THRESHER_TLS_CA, value: /etc/thresher/tls/ca.crt }
                - { name: THRESHER_TLS_CERT, value: /etc/thresher/tls/tls.crt }
                - { name: THRESHER_TLS_KEY, value: /etc/thresher/tls/tls.key }
              resources:
                requests: { cpu: 50m, memory: 128Mi }
                limits: { memory: 512Mi }
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
                readOnlyRootFilesystem: true
              volumeMounts:
                - { name: job, mountPath: /etc/thresher/job, readOnly: true }
                - { name: tls, mountPath: /etc/thresher/tls, readOnly: true }
          volumes:
            - { name: job, configMap: { name: job } }
            - { name: tls, secret: { secretName: client-tls } }
