apiVersion: apps/v1
kind: StatefulSet
metadata: { name: coordinator }
spec:
  # Their certificate names these two.
  replicas: 2
  serviceName: coordinator
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: coordinator } }
  template:
    metadata:
      labels: { app: coordinator }
      annotations: { {{ include "thresher.settingsDigest" . }} }
    spec:
      {{- include "thresher.pod" . | nindent 6 }}
      {{- include "thresher.spread" "coordinator" | nindent 6 }}
      {{- with .Values.storage.serviceAccount }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      containers:
        - name: coordinator
          command: [coordinator, serve]
          {{- include "thresher.server" . | nindent 10 }}
          envFrom:
            - configMapRef: { name: settings }
            - secretRef: { name: {{ quote .Values.storage.secret }}, optional: true }
            - secretRef: { name: alert, optional: true }
          env:
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: THRESHER_ADVERTISE, value: "https://$(POD_NAME).coordinator:50050" }
            - { name: THRESHER_HTTP, value: "127.0.0.1:8080" }
            - { name: THRESHER_LISTEN, value: "[::]:50050" }
            - { name: THRESHER_TLS_WORKER_NAME, value: "worker.$(POD_NAMESPACE).pod" }
            - { name: TMPDIR, value: /scratch }
          ports:
            - { name: grpc, containerPort: 50050 }
            - { name: probes, containerPort: 9464 }
          resources: {{ toJson .Values.coordinator.resources }}
      volumes:
        - { name: tls, secret: { secretName: coordinator-tls } }
        - { name: etcd, secret: { secretName: etcd-client-tls } }
        - { name: scratch, emptyDir: { sizeLimit: {{ quote .Values.coordinator.scratch }} } }
---
apiVersion: v1
kind: Service
metadata: { name: coordinator }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: coordinator }
  ports:
    - { name: grpc, port: 50050 }
    - { name: probes, port: 9464 }
---
{{ include "thresher.budget" "coordinator" }}
