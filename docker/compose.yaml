# QARMA_TOKEN=choose-one docker compose --file docker/compose.yaml up --build
name: qarma

x-image: &image
  image: qarma:local
  pull_policy: build
  build: {context: .., dockerfile: docker/Dockerfile}
  init: true

x-worker: &worker
  <<: *image
  command: [qarma, serve, --target, "class>=10"]
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on: [kafka]

x-settings: &settings
  QARMA_BROKER: kafka:19092
  QARMA_TOKEN: ${QARMA_TOKEN:?choose a token, which is also the password of the page}
  # With the dask profile, set this to tcp://scheduler:8786.
  QARMA_SCHEDULER: ${QARMA_SCHEDULER:-}

services:
  kafka:
    image: apache/kafka:4.2.1
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://kafka:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"

  worker-1:
    <<: *worker
    environment: {<<: *settings, QARMA_ADVERTISE: "worker-1:6066"}
    ports: ["127.0.0.1:6066:6066"]
    volumes: ["worker-1:/data"]

  worker-2:
    <<: *worker
    environment: {<<: *settings, QARMA_ADVERTISE: "worker-2:6066"}
    ports: ["127.0.0.1:6067:6066"]
    volumes: ["worker-2:/data"]

  producer:
    <<: *image
    environment: {<<: *settings, QARMA_HTTP: "worker-1:6066"}
    healthcheck: {disable: true}
    depends_on:
      worker-1: {condition: service_healthy}
    command:
      - sh
      - -ec
      - |
        qarma generate maintenance --seed 0 | qarma produce -
        qarma remine --wait
        qarma generate maintenance --seed 1 --live-now | qarma produce -

  scheduler:
    <<: *image
    profiles: [dask]
    healthcheck: {disable: true}
    command: [dask, scheduler, --host, "scheduler:8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  miner:
    <<: *image
    profiles: [dask]
    healthcheck: {disable: true}
    depends_on: [scheduler]
    command: [dask, worker, "tcp://scheduler:8786", --no-nanny, --no-dashboard, --dashboard-address, "127.0.0.1:0"]

volumes:
  kafka:
  worker-1:
  worker-2:
