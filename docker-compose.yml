# tickdex with Mosquitto, Prometheus and Grafana. Copy .env.example to .env first; see docs/deployment.md.

x-service: &service
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-tickdex: &tickdex
  <<: *service
  build: .
  init: true
  stop_grace_period: 30s

x-nats: &nats
  <<: *tickdex  # the image has the nats-server that tickdex is tested with
  profiles: [cluster]
  entrypoint: [nats-server, --config, /etc/nats/nats.conf]
  # NATS reads a variable as configuration, where a text needs its quotes.
  environment:
    ENGINE_PASSWORD: '"${ENGINE_PASSWORD:?set it in .env}"'
    FEED_PASSWORD: '"${FEED_PASSWORD:?set it in .env}"'
    READER_PASSWORD: '"${READER_PASSWORD:?set it in .env}"'
    ROUTES: >-
      ["nats://route:${ENGINE_PASSWORD}@nats1:6222",
      "nats://route:${ENGINE_PASSWORD}@nats2:6222",
      "nats://route:${ENGINE_PASSWORD}@nats3:6222"]
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8222/healthz')
    interval: 5s
    start_period: 60s

x-engine: &engine
  <<: *tickdex
  profiles: [cluster]
  command: run /workspace
  environment:
    TICKDEX_STATE_ROOT: /states
    TICKDEX_CLUSTER: nats://nats1:4222,nats://nats2:4222,nats://nats3:4222
    TICKDEX_CLUSTER_USERNAME: engine
    TICKDEX_CLUSTER_PASSWORD: ${ENGINE_PASSWORD:?set it in .env}
    TICKDEX_BROKER: mqtt://nats1:1883,mqtt://nats2:1883,mqtt://nats3:1883
    TICKDEX_BROKER_USERNAME: engine
    TICKDEX_BROKER_PASSWORD: ${ENGINE_PASSWORD:?set it in .env}
  depends_on:
    nats1: { condition: service_healthy }
    nats2: { condition: service_healthy }
    nats3: { condition: service_healthy }

services:
  tickdex:
    <<: *tickdex
    command: ${COMMAND:-demo --keep /demo}
    environment:
      TICKDEX_STATE_ROOT: /states  # a volume within /workspace would leave a folder of root's in yours
      TICKDEX_BROKER: mqtt://mosquitto:1883
      TICKDEX_BROKER_USERNAME: engine
      TICKDEX_BROKER_PASSWORD: ${ENGINE_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ${WORKSPACE:-workspace}:/workspace
      - state:/states/workspace/state
      - demo:/demo
    depends_on:
      mosquitto: { condition: service_healthy }

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    entrypoint: [sh, /mosquitto/config/start.sh]
    environment:
      ENGINE_PASSWORD: ${ENGINE_PASSWORD:?set it in .env}
      FEED_PASSWORD: ${FEED_PASSWORD:?set it in .env}
      READER_PASSWORD: ${READER_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:1883:1883", "127.0.0.1:9001:9001"]
    volumes:
      - ./config/mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data
    healthcheck:
      test:
        - CMD-SHELL
        - mosquitto_sub -L "mqtt://reader:$$READER_PASSWORD@127.0.0.1:1883/tickdex/status" -E -W 3
      interval: 5s

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./config/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./config/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./config/prometheus/targets/${TARGETS:-single}.yml:/etc/prometheus/targets.yml:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tickdex.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./config/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./config/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./config/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

  # The profile `cluster`: two engines, one the other's standby, on three NATS servers.
  nats1:
    <<: *nats
    command: [--name, nats1]
    ports: ["127.0.0.1:1884:1883"]
    volumes: ["./config/nats:/etc/nats:ro", "nats1:/jetstream"]

  nats2:
    <<: *nats
    command: [--name, nats2]
    ports: ["127.0.0.1:1885:1883"]
    volumes: ["./config/nats:/etc/nats:ro", "nats2:/jetstream"]

  nats3:
    <<: *nats
    command: [--name, nats3]
    ports: ["127.0.0.1:1886:1883"]
    volumes: ["./config/nats:/etc/nats:ro", "nats3:/jetstream"]

  engine1:
    <<: *engine
    hostname: engine1
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["${WORKSPACE:-workspace}:/workspace", "engine1:/states/workspace/state"]

  engine2:
    <<: *engine
    hostname: engine2
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["${WORKSPACE:-workspace}:/workspace", "engine2:/states/workspace/state"]

volumes:
  workspace:
  state:
  demo:
  mosquitto:
  prometheus:
  grafana:
  nats1:
  nats2:
  nats3:
  engine1:
  engine2:
