# All state is in Kafka, so a worker needs neither a volume nor a stable name.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-matcher-worker
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: worker }
    spec:
      automountServiceAccountToken: false
      # Kubernetes would set STREAM_MATCHER_PORT=tcp://... for a Service of that name.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: worker }
      initContainers:
        # The volume hides the image's /tmp, which holds the compiled loops.
        - name: copy-cache
          image: stream-matcher:0.1.0
          command: [cp, -r, /tmp/.cache, /volume]
          resources: &resources
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext: &restricted
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /volume }
      containers:
        - name: worker
          image: stream-matcher:0.1.0
          command: [stream-matcher, worker]
          envFrom:
            - configMapRef: { name: stream-matcher }
            - secretRef: { name: stream-matcher, optional: true }
          env:
            - { name: STREAM_MATCHER_HOST, value: 0.0.0.0 }
          ports:
            - { name: http, containerPort: 6066 }
          startupProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 2
            failureThreshold: 90
          # Not /healthz, which fails in an outage of Kafka, where a restart would not help.
          livenessProbe:
            httpGet: { path: /livez, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources: *resources
          securityContext: *restricted
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stream-matcher-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: worker }
---
# One address for each worker, recovering ones included, for Prometheus to scrape.
apiVersion: v1
kind: Service
metadata:
  name: stream-matcher
  labels: { app.kubernetes.io/name: stream-matcher }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: worker }
  ports:
    - { name: http, port: 6066, targetPort: http }
