# A StatefulSet, because each coordinator needs a name of its own that its certificate holds.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: coordinator }
spec:
  replicas: 2
  serviceName: coordinator
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: coordinator } }
  template:
    metadata: { labels: { app: coordinator } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app: coordinator } }
      containers:
        - name: coordinator
          image: thresher
          command: [coordinator, serve]
          envFrom:
            - configMapRef: { name: settings }
            - secretRef: { name: storage, optional: true }
            - secretRef: { name: alert, optional: true }
          env:
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: THRESHER_ADVERTISE, value: "https://$(POD_NAME).coordinator:50050" }
            # The web pages, for `kubectl port-forward` only.
            - { name: THRESHER_HTTP, value: "127.0.0.1:8080" }
            - { name: THRESHER_LISTEN, value: "[::]:50050" }
            - { name: THRESHER_TLS_WORKER_NAME, value: "worker.$(POD_NAMESPACE).pod" }
            - { name: TMPDIR, value: /scratch }
          ports:
            - { name: grpc, containerPort: 50050 }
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
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: tls, mountPath: /etc/thresher/tls, readOnly: true }
            - { name: etcd, mountPath: /etc/thresher/etcd, readOnly: true }
            - { name: scratch, mountPath: /scratch }
      volumes:
        - { name: tls, secret: { secretName: coordinator-tls } }
        - { name: etcd, secret: { secretName: etcd-client-tls } }
        - { name: scratch, emptyDir: { sizeLimit: 5Gi } }
---
# Also names pods that are not ready: a coordinator is ready only once a leader is known.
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
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: coordinator }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: coordinator } }
  unhealthyPodEvictionPolicy: AlwaysAllow
