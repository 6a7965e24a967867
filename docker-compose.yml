# `docker compose up` runs a whole exchange on one machine. See docs/deployment.md.
name: crossbook

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

# Crossbook's services share one image, which the `secrets` service builds.
x-image: &image
  <<: *confined
  image: crossbook:local
  pull_policy: never
  read_only: true

x-servers: &servers
  CROSSBOOK_KAFKA: kafka:9092
  CROSSBOOK_REDIS: redis://redis:6379
  CROSSBOOK_REDIS_PASSWORD_FILE: /secrets/redis/password

x-database: &database
  CROSSBOOK_DATABASE: postgresql://crossbook@postgres:5432/crossbook
  CROSSBOOK_DATABASE_PASSWORD_FILE: /secrets/postgres/password

x-replica: &replica
  <<: *image
  environment: *servers
  volumes: ["redis-password:/secrets/redis:ro"]
  networks: [default, servers]
  depends_on:
    init: { condition: service_completed_successfully }
    redis: { condition: service_healthy }
  restart: unless-stopped
  # A process drains for up to 20 s.
  stop_grace_period: 30s
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - |
        import http.client, sys
        server = http.client.HTTPConnection("127.0.0.1:9464", timeout=4)
        server.request("GET", "/readyz")
        answer = server.getresponse()
        print(answer.read().decode())
        sys.exit(answer.status != 200)
    interval: 5s
    timeout: 5s
    start_period: 2m

services:
  gateway:
    <<: *replica
    command: [gateway]
    environment:
      <<: [*servers, *database]
      CROSSBOOK_OPERATOR_KEY_FILE: /secrets/operator/key
      CROSSBOOK_SIGNING_KEY_FILE: /secrets/signing/key
      CROSSBOOK_HTTP_LISTEN: 0.0.0.0:8080
      # The ports below are published on the host's loopback only. Add TLS before you widen them.
      CROSSBOOK_ALLOW_PLAINTEXT: "true"
    volumes:
      - operator-key:/secrets/operator:ro
      - signing-key:/secrets/signing:ro
      - redis-password:/secrets/redis:ro
      - postgres-password:/secrets/postgres:ro
    ports: ["127.0.0.1:${GATEWAY_PORT:-50051}:50051", "127.0.0.1:${HTTP_PORT:-8080}:8080"]

  settlement:
    <<: *replica
    command: [settlement]

  matcher:
    <<: *replica
    command: [matcher]

  expiry:
    <<: *replica
    command: [expiry]

  # Only the history waits for PostgreSQL. Trading does not.
  history:
    <<: *replica
    command: [history]
    environment:
      <<: *database
      CROSSBOOK_KAFKA: kafka:9092
    volumes: ["postgres-password:/secrets/postgres:ro"]
    depends_on:
      init: { condition: service_completed_successfully }
      postgres: { condition: service_healthy }

  # This runs once. Each secret has its own volume, so a container sees only those that it needs.
  secrets:
    <<: *image
    build: .
    entrypoint: [python, /make_secrets.py]
    command:
      - /secrets/operator/key
      - /secrets/signing/key
      - /secrets/redis/password
      - /secrets/postgres/password
      - /secrets/grafana/password
    environment:
      OPERATOR_KEY: ${OPERATOR_KEY:-}
      SIGNING_KEY: ${SIGNING_KEY:-}
      REDIS_PASSWORD: ${REDIS_PASSWORD:-}
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
      GRAFANA_PASSWORD: ${GRAFANA_PASSWORD:-}
    volumes:
      - ./deploy/compose/make_secrets.py:/make_secrets.py:ro
      - operator-key:/secrets/operator
      - signing-key:/secrets/signing
      - redis-password:/secrets/redis
      - postgres-password:/secrets/postgres
      - grafana-password:/secrets/grafana
    network_mode: none

  # This runs once, and creates the topics.
  init:
    <<: *image
    command: [init, --wait, "120"]
    environment:
      CROSSBOOK_KAFKA: kafka:9092
    networks: [servers]
    depends_on:
      kafka: { condition: service_healthy }
      secrets: { condition: service_completed_successfully }

  # This runs only on demand, with `docker compose run --rm audit`.
  audit:
    <<: *image
    profiles: [audit]
    command: [audit]
    environment:
      <<: [*servers, *database]
    volumes:
      - redis-password:/secrets/redis:ro
      - postgres-password:/secrets/postgres:ro
    networks: [servers]

  kafka:
    <<: *confined
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # A lone broker has no copy to outlive a power cut, so it syncs every write to disk.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # Consumer groups that read the events topic need this.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    networks: [servers]
    restart: unless-stopped
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 15s
      timeout: 15s
      start_period: 2m

  redis:
    <<: *confined
    image: redis:7.4.7-alpine
    user: redis
    read_only: true
    # An evicted index would hide rows from queries. A failed dump must not stop a cache's writes.
    command:
      - sh
      - -ec
      - |
        password=$$(cat /secrets/redis/password)
        exec redis-server --bind 0.0.0.0 --port 6379 --requirepass "$$password" --dir /data \
          --maxmemory-policy noeviction --stop-writes-on-bgsave-error no
    volumes:
      - redis:/data
      - redis-password:/secrets/redis:ro
    networks: [servers]
    depends_on:
      secrets: { condition: service_completed_successfully }
    restart: unless-stopped
    healthcheck:
      test:
        - CMD-SHELL
        - REDISCLI_AUTH=$$(cat /secrets/redis/password) redis-cli -p 6379 ping | grep -q PONG
      interval: 5s
      timeout: 5s
      start_period: 2m

  postgres:
    <<: *confined
    image: postgres:17.6-alpine
    user: postgres
    environment:
      POSTGRES_USER: crossbook
      POSTGRES_PASSWORD_FILE: /secrets/postgres/password
    volumes:
      - postgres:/var/lib/postgresql/data
      - postgres-password:/secrets/postgres:ro
    networks: [servers]
    depends_on:
      secrets: { condition: service_completed_successfully }
    restart: unless-stopped
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, crossbook]
      interval: 5s
      timeout: 5s
      start_period: 2m

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.1
    read_only: true
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, "-", "http://127.0.0.1:9090/-/ready"]
      interval: 10s
      timeout: 5s
      start_period: 2m

  grafana:
    <<: *confined
    image: grafana/grafana:12.3.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/crossbook.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
      - grafana-password:/secrets/grafana:ro
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    depends_on:
      secrets: { condition: service_completed_successfully }
    restart: unless-stopped
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, "-", "http://127.0.0.1:3000/api/health"]
      interval: 10s
      timeout: 5s
      start_period: 2m

networks:
  # Whoever can write to Kafka can move money, so only Crossbook's containers join this network.
  servers:
    internal: true

volumes:
  kafka:
  redis:
  postgres:
  prometheus:
  grafana:
  operator-key:
  signing-key:
  redis-password:
  postgres-password:
  grafana-password:
