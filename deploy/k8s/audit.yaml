# This CronJob audits the exchange every hour. The alerts find its Jobs by this name.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: crossbook-audit
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 1800
  jobTemplate:
    spec:
      activeDeadlineSeconds: 3000
      # Exit status 1 is a discrepancy. Any other, such as a server out of reach, is tried again.
      backoffLimit: 4
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: { operator: In, values: [1] }
      template:
        metadata:
          labels: { app.kubernetes.io/component: audit }
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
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
              args: [audit]
              envFrom:
                - configMapRef: { name: crossbook }
              env:
                - name: CROSSBOOK_DATABASE
                  valueFrom:
                    configMapKeyRef: { name: crossbook-database, key: url }
                - { name: CROSSBOOK_DATABASE_PASSWORD_FILE, value: /secrets/servers/database-password }
              # The audit holds every shard's state in memory, and its rows too.
              resources:
                requests: { cpu: "1", memory: 8Gi }
                limits: { memory: 8Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: servers, mountPath: /secrets/servers, readOnly: true }
          volumes:
            - name: servers
              secret: { secretName: crossbook-servers, defaultMode: 0440 }
