apiVersion: apps/v1
kind: Deployment
metadata: { name: worker }
spec:
  # No `replicas`, or each `kubectl apply` would undo the autoscaler's work.
  selector: { matchLabels: { app: worker } }
  template:
    metadata: { labels: { app: worker } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      # SIGTERM drains a worker: it finishes its tasks, and serves their shuffle files for up to 20 s more.
      terminationGracePeriodSeconds: 120
      containers:
        - name: worker
          image: thresher
          command: [worker]
          envFrom:
            - configMapRef: { name: settings }
            - secretRef: { name: storage, optional: true }
          env:
            - { name: POD_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: THRESHER_ADVERTISE, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: THRESHER_LISTEN, value: "[::]:50051" }
            - { name: THRESHER_MEMORY, value: 2GiB }
            - { name: THRESHER_SLOTS, value: "2" }
            # Workers are dialled by their addresses. This name is only in their certificate, and is never looked up.
            - { name: THRESHER_TLS_WORKER_NAME, value: "worker.$(POD_NAMESPACE).pod" }
            # For shuffle files and spills.
            - { name: TMPDIR, value: /scratch }
          ports:
            - { name: flight, containerPort: 50051 }
            - { name: probes, containerPort: 9464 }
          livenessProbe:
            httpGet: { path: /healthz, port: probes }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: probes }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: "2", memory: 4Gi, ephemeral-storage: 10Gi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: tls, mountPath: /etc/thresher/tls, readOnly: true }
            - { name: etcd, mountPath: /etc/thresher/etcd, readOnly: true }
            - { name: scratch, mountPath: /scratch }
      volumes:
        - { name: tls, secret: { secretName: worker-tls } }
        - { name: etcd, secret: { secretName: etcd-client-tls } }
        - { name: scratch, emptyDir: { sizeLimit: 50Gi } }
---
# For Prometheus to find every worker, draining ones too.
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
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: worker }
spec:
  maxUnavailable: 25%
  selector: { matchLabels: { app: worker } }
  unhealthyPodEvictionPolicy: AlwaysAllow
