# Keeps the plan of one market fresh, from the files in a ConfigMap. Copy it for each market.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-matcher-planner
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: planner }
  template:
    metadata:
      labels: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: planner }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: planner
          image: stream-matcher:0.1.0
          command: [stream-matcher, plan, /market, --learn, --every, 15m]
          envFrom:
            - configMapRef: { name: stream-matcher }
            - secretRef: { name: stream-matcher, optional: true }
          env:
            - { name: STREAM_MATCHER_HOST, value: 0.0.0.0 }
          ports:
            - { name: http, containerPort: 6067 }
          resources:
            requests: { cpu: 250m, memory: 1Gi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # With a subPath, an edit of the ConfigMap would never reach the pod.
            - { name: market, mountPath: /market, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: market, configMap: { name: stream-matcher-market } }
        - { name: tmp, emptyDir: {} }
---
# One address for each market's planner, for Prometheus to scrape.
apiVersion: v1
kind: Service
metadata:
  name: stream-matcher-planner
  labels: { app.kubernetes.io/name: stream-matcher }
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: stream-matcher, app.kubernetes.io/component: planner }
  ports:
    - { name: http, port: 6067, targetPort: http }
