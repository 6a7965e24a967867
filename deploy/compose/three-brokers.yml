# This file replaces the single broker with three. See docs/deployment.md.
#   docker compose --file docker-compose.yml --file deploy/compose/three-brokers.yml up
# It has its own project name and volumes, since a lone broker's data cannot join a cluster.
name: crossbook-cluster

x-cluster: &cluster
  KAFKA_PROCESS_ROLES: broker,controller
  KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
  KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
  KAFKA_INTER_BROKER_LISTENER_NAME: PLAINTEXT
  KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
  KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093,2@kafka-2:9093,3@kafka-3:9093
  KAFKA_LOG_DIRS: /var/lib/kafka/data
  # One power cut would take every copy, since the brokers share a machine. So each syncs every write.
  KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: 1
  KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
  KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 3

x-broker: &broker
  image: apache/kafka:4.1.1
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local
  networks: [servers]
  restart: unless-stopped
  stop_grace_period: 1m
  healthcheck:
    test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:9092"]
    interval: 15s
    timeout: 15s
    start_period: 2m

x-client: &client
  environment:
    CROSSBOOK_KAFKA: kafka:9092,kafka-2:9092,kafka-3:9092

services:
  gateway: *client
  settlement: *client
  matcher: *client
  expiry: *client
  history: *client
  init: *client
  audit: *client

  kafka:
    environment: !override
      <<: *cluster
      KAFKA_NODE_ID: 1
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092

  kafka-2:
    <<: *broker
    environment:
      <<: *cluster
      KAFKA_NODE_ID: 2
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka-2:9092
    volumes: ["kafka-2:/var/lib/kafka/data"]

  kafka-3:
    <<: *broker
    environment:
      <<: *cluster
      KAFKA_NODE_ID: 3
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka-3:9092
    volumes: ["kafka-3:/var/lib/kafka/data"]

volumes:
  kafka-2:
  kafka-3:
