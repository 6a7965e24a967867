# These manifests run Crossbook on an external Kafka, Redis and PostgreSQL. docs/deployment.md lists
# the secrets to create.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: crossbook

images:
  - name: crossbook
    newName: registry.example.com/crossbook
    newTag: 0.1.0

# Any variable of docs/operations.md or docs/access.md may be added. A change rolls the pods.
configMapGenerator:
  - name: crossbook
    literals:
      - CROSSBOOK_KAFKA=kafka.example.com:9093
      - CROSSBOOK_KAFKA_TLS=true
      - CROSSBOOK_KAFKA_USERNAME=crossbook
      - CROSSBOOK_KAFKA_PASSWORD_FILE=/secrets/servers/kafka-password
      - CROSSBOOK_REDIS=rediss://redis.example.com:6379
      - CROSSBOOK_REDIS_PASSWORD_FILE=/secrets/servers/redis-password
  - name: crossbook-database
    literals:
      - url=postgresql://crossbook@postgres.example.com:5432/crossbook?sslmode=verify-full

resources:
  - namespace.yaml
  - gateway.yaml
  - settlement.yaml
  - matcher.yaml
  - expiry.yaml
  - history.yaml
  - audit.yaml

patches:
  - path: every-pod.yaml
    target: { kind: Deployment }
  - path: every-replica.yaml
    target: { kind: Deployment }

labels:
  - pairs: { app.kubernetes.io/name: crossbook }
    includeSelectors: true
