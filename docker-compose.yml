# The whole service on one machine, with traffic. The dashboard is at http://localhost:3000.
# To run a market of your own: MARKET=./my-market docker compose up
name: stream-matcher

x-stream-matcher: &stream-matcher
  build: .
  init: true
  environment:
    STREAM_MATCHER_BROKER: kafka:19092

x-market: &market ${MARKET:-./examples/news}:/market:ro

x-worker: &worker
  <<: *stream-matcher
  command: [stream-matcher, worker]
  environment:
    STREAM_MATCHER_BROKER: kafka:19092
    STREAM_MATCHER_HOST: 0.0.0.0
    STREAM_MATCHER_PORT: "6066"
  depends_on:
    kafka: { condition: service_healthy }
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request; urllib.request.urlopen("http://127.0.0.1:6066/readyz")
    interval: 5s
    start_period: 2m
  restart: unless-stopped
  stop_grace_period: 30s

services:
  kafka:
    image: apache/kafka:4.2.2
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:19093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-cluster.sh, cluster-id, --bootstrap-server, "localhost:19092"]
      interval: 10s
      timeout: 15s
      start_period: 1m
    restart: unless-stopped

  planner:
    <<: *stream-matcher
    command: [stream-matcher, plan, /market, --learn, --every, 1m]
    environment:
      STREAM_MATCHER_BROKER: kafka:19092
      STREAM_MATCHER_HOST: 0.0.0.0
      STREAM_MATCHER_PORT: "6067"
    volumes: [*market]
    depends_on:
      kafka: { condition: service_healthy }
    healthcheck: # a worker has taken its plan
      test:
        - CMD
        - python
        - -c
        - >-
          from urllib.request import urlopen;
          assert b"fresh_timestamp_seconds{" in urlopen("http://127.0.0.1:6067/metrics").read()
      interval: 5s
      start_period: 5m
    restart: unless-stopped

  worker-1: *worker
  worker-2: *worker

  traffic:
    <<: *stream-matcher
    command: [python, /opt/examples/traffic.py, /market]
    volumes: [*market, "./examples:/opt/examples:ro"]
    depends_on:
      planner: { condition: service_healthy }
      worker-1: { condition: service_healthy }
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 30s
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/stream-matcher.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on:
      prometheus: { condition: service_healthy }
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 1m
    restart: unless-stopped

volumes:
  kafka:
  prometheus:
