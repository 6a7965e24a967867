apiVersion: apps/v1
kind: Deployment
metadata:
  name: expiry
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/component: expiry }
  template:
    metadata:
      labels: { app.kubernetes.io/component: expiry }
    spec:
      # This container creates the topics. Until it has, the services wait and are not ready. It is
      # not a Job, since a Job cannot be applied again with a new image or new settings.
      initContainers:
        - name: init
          image: crossbook
          # Three copies also set min.insync.replicas to 2.
          args: [init, --replication, "3", --wait, "120"]
          envFrom:
            - configMapRef: { name: crossbook }
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: servers, mountPath: /secrets/servers, readOnly: true }
      containers:
        - name: crossbook
          args: [expiry]
          resources:
            requests: { cpu: 100m, memory: 512Mi }
            limits: { memory: 512Mi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: expiry
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/component: expiry }
