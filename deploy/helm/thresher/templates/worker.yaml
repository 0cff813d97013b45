apiVersion: apps/v1
kind: Deployment
metadata: { name: worker }
spec:
  {{- if eq .Values.scaler.kind "none" }}
  replicas: {{ .Values.scaler.minWorkers }}
  {{- end }}
  selector: { matchLabels: { app: worker } }
  template:
    metadata:
      labels: { app: worker }
      annotations: { {{ include "thresher.settingsDigest" . }} }
    spec:
      {{- include "thresher.pod" . | nindent 6 }}
      {{- with .Values.storage.serviceAccount }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- with .Values.worker.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.worker.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      terminationGracePeriodSeconds: {{ .Values.worker.drainSeconds }}
      containers:
        - name: worker
          command: [worker]
          {{- include "thresher.server" . | nindent 10 }}
          envFrom:
            - configMapRef: { name: settings }
            - secretRef: { name: {{ quote .Values.storage.secret }}, optional: true }
          env:
            - { name: POD_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: THRESHER_ADVERTISE, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: THRESHER_LISTEN, value: "[::]:50051" }
            - { name: THRESHER_MEMORY, value: {{ quote .Values.worker.memory }} }
            - { name: THRESHER_SLOTS, value: {{ quote .Values.worker.slots }} }
            - { name: THRESHER_TLS_WORKER_NAME, value: "worker.$(POD_NAMESPACE).pod" }
            - { name: TMPDIR, value: /scratch }
          ports:
            - { name: flight, containerPort: 50051 }
            - { name: probes, containerPort: 9464 }
          resources: {{ toJson .Values.worker.resources }}
      volumes:
        - { name: tls, secret: { secretName: worker-tls } }
        - { name: etcd, secret: { secretName: etcd-client-tls } }
        - { name: scratch, emptyDir: { sizeLimit: {{ quote .Values.worker.scratch }} } }
---
apiVersion: v1
kind: Service
metadata: { name: worker }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: worker }
  ports:
    - { name: probes, port: 9464 }
---
{{ include "thresher.budget" "worker" }}
