apiVersion: apps/v1
kind: Deployment
metadata:
  name: history
spec:
  # Trading does not wait for the history, and a second replica would add no speed.
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/component: history }
  template:
    metadata:
      labels: { app.kubernetes.io/component: history }
    spec:
      containers:
        - name: crossbook
          args: [history]
          env:
            - name: CROSSBOOK_DATABASE
              valueFrom:
                configMapKeyRef: { name: crossbook-database, key: url }
            - { name: CROSSBOOK_DATABASE_PASSWORD_FILE, value: /secrets/servers/database-password }
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 512Mi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: history
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/component: history }
