apiVersion: apps/v1
kind: Deployment
metadata:
  name: gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/component: gateway }
  template:
    metadata:
      labels: { app.kubernetes.io/component: gateway }
    spec:
      containers:
        - name: crossbook
          args: [gateway]
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1Gi }
          env:
            - { name: CROSSBOOK_OPERATOR_KEY_FILE, value: /secrets/operator/key }
            - { name: CROSSBOOK_SIGNING_KEY_FILE, value: /secrets/signing/key }
            - { name: CROSSBOOK_HTTP_LISTEN, value: "0.0.0.0:8443" }
            - { name: CROSSBOOK_TLS_CERT, value: /secrets/tls/tls.crt }
            - { name: CROSSBOOK_TLS_KEY, value: /secrets/tls/tls.key }
            - name: CROSSBOOK_DATABASE
              valueFrom:
                configMapKeyRef: { name: crossbook-database, key: url }
            - { name: CROSSBOOK_DATABASE_PASSWORD_FILE, value: /secrets/servers/database-password }
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: https, containerPort: 8443 }
          volumeMounts:
            - { name: operator, mountPath: /secrets/operator, readOnly: true }
            - { name: signing, mountPath: /secrets/signing, readOnly: true }
            - { name: tls, mountPath: /secrets/tls, readOnly: true }
          lifecycle:
            # The gateway keeps serving until the Service stops sending it new connections.
            preStop:
              sleep: { seconds: 5 }
      volumes:
        - name: operator
          secret: { secretName: crossbook-operator, defaultMode: 0440 }
        - name: signing
          secret: { secretName: crossbook-signing, defaultMode: 0440 }
        - name: tls
          secret: { secretName: crossbook-tls, defaultMode: 0440 }
---
apiVersion: v1
kind: Service
metadata:
  name: gateway
spec:
  selector: { app.kubernetes.io/component: gateway }
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
    - { name: https, port: 8443, targetPort: https }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gateway
spec:
  maxUnavailable: 1
  # Without this, an outage of Kafka or Redis would block every node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/component: gateway }
