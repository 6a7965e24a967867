# This patch is merged into every Deployment. audit.yaml and the `init` container in expiry.yaml
# repeat its settings.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      automountServiceAccountToken: false
      # A Service's variables could be taken for settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: crossbook
          image: crossbook
          envFrom:
            - configMapRef: { name: crossbook }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: servers, mountPath: /secrets/servers, readOnly: true }
      volumes:
        - name: servers
          secret: { secretName: crossbook-servers, defaultMode: 0440 }
