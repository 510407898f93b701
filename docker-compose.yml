# A cluster under Poisson load, with Prometheus and Grafana. docs/guides/containers.md explains it.
name: jiq

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 20m}

x-jiq: &jiq
  <<: *confined
  image: localhost/jiq:compose # the service `secrets` builds it
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  stop_grace_period: 1h # a container ends as soon as its last request has

x-check-timing: &check-timing
  interval: 5s
  timeout: 5s
  retries: 3
  start_period: 60s

x-after-secrets: &after-secrets
  secrets:
    condition: service_completed_successfully

services:
  secrets:
    <<: *jiq
    build: .
    pull_policy: build
    restart: "no"
    command: [secret, /run/jiq/cluster/secret, /run/jiq/admin/token]
    volumes:
      - cluster-secret:/run/jiq/cluster
      - admin-token:/run/jiq/admin

  router: &router
    <<: *jiq
    command:
      - router
      - --listen=0.0.0.0:8080
      - --admin=0.0.0.0:9090
      - --dispatcher=dispatcher:8080
    ports: ["127.0.0.1:${ROUTER_PORT:-8080}:8080"]
    healthcheck:
      <<: *check-timing
      test: [CMD, jiq, health, 9090/readyz]
    depends_on:
      dispatcher:
        condition: service_healthy

  dispatcher: &dispatcher
    <<: *jiq
    command:
      - dispatcher
      - --listen=0.0.0.0:8080
      - --control=0.0.0.0:7070
      - --admin=0.0.0.0:9090
      - --policy=${POLICY:-jiq-borrow}
      - --batch-path=/batch
      - --secret-file=/run/jiq/cluster/secret
      - --admin-token-file=/run/jiq/admin/token
      # The router has some private address, and no dispatcher's port is published.
      - --proxy-protocol-from=10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    volumes:
      - cluster-secret:/run/jiq/cluster:ro
      - admin-token:/run/jiq/admin:ro
    deploy:
      replicas: 4
    healthcheck:
      <<: *check-timing
      test: [CMD, jiq, health, 9090/healthz]
    depends_on: *after-secrets

  worker: &worker
    <<: *jiq
    command:
      - worker
      - --listen=0.0.0.0:8000
      - --count=${WORKERS_PER_CONTAINER:-20}
      - --admin=0.0.0.0:9090
      - --dispatcher=dispatcher:7070
      - --secret-file=/run/jiq/cluster/secret
    environment:
      JIQ_SLEEP_AFTER: ${SLEEP_AFTER:-}
    volumes:
      - cluster-secret:/run/jiq/cluster:ro
    deploy:
      replicas: 2
    healthcheck:
      <<: *check-timing
      test: [CMD, jiq, health, 9090/readyz]
    depends_on: *after-secrets

  status: &status
    <<: *jiq
    command:
      - status
      - --listen=0.0.0.0:8081
      - --dispatcher=dispatcher:9090
      - --admin-token-file=/run/jiq/admin/token
    volumes:
      - admin-token:/run/jiq/admin:ro
    ports: ["127.0.0.1:${STATUS_PORT:-8081}:8081"]
    healthcheck:
      <<: *check-timing
      test: [CMD, jiq, health, 8081/healthz]
    depends_on: *after-secrets

  locust: &locust
    <<: *jiq
    command:
      - load
      - http://router:8080/
      - --rate=${RATE:-360} # 40 workers at a load of 0.9
      - --service=${SERVICE:-exp:100ms}
      - --web
      - --web-listen=0.0.0.0:8089
      - --autostart
    ports: ["127.0.0.1:${LOCUST_PORT:-8089}:8089"]
    healthcheck:
      <<: *check-timing
      test: [CMD, jiq, health, 8089/stats/requests]
    depends_on:
      router:
        condition: service_healthy
      worker:
        condition: service_healthy

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro,z
      - prometheus:/prometheus
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    healthcheck:
      <<: *check-timing
      # -Y off, or wget would obey a proxy that Docker's own configuration names.
      test: [CMD, wget, -Y, "off", -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.2.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      # Together these two shut out the default admin account.
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/policies.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro,z
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro,z
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro,z
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    healthcheck:
      <<: *check-timing
      test: [CMD, wget, -Y, "off", -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
    depends_on:
      prometheus:
        condition: service_healthy

  # The profile "inference": a second cluster, of emulated language-model servers under chats.

  chat-router:
    <<: *router
    profiles: [inference]
    command:
      - router
      - --listen=0.0.0.0:8080
      - --admin=0.0.0.0:9090
      - --dispatcher=chat-dispatcher:8080
    ports: ["127.0.0.1:${CHAT_ROUTER_PORT:-8082}:8080"]
    depends_on:
      chat-dispatcher:
        condition: service_healthy

  chat-dispatcher:
    <<: *dispatcher
    profiles: [inference]
    environment:
      JIQ_API: openai

  chat-server:
    <<: *worker
    profiles: [inference]
    command:
      - worker
      - --api=openai
      - --listen=0.0.0.0:8000
      - --count=4
      - --stream-interval=100ms
      - --admin=0.0.0.0:9090
      - --dispatcher=chat-dispatcher:7070
      - --secret-file=/run/jiq/cluster/secret

  chat-status:
    <<: *status
    profiles: [inference]
    command:
      - status
      - --listen=0.0.0.0:8081
      - --dispatcher=chat-dispatcher:9090
      - --admin-token-file=/run/jiq/admin/token
    ports: ["127.0.0.1:${CHAT_STATUS_PORT:-8083}:8081"]

  chats:
    <<: *locust
    profiles: [inference]
    command:
      - load
      - http://chat-router:8080/
      - --chats=${CHATS:-rate=60,think=2}
      - --web
      - --web-listen=0.0.0.0:8089
      - --autostart
    ports: ["127.0.0.1:${CHATS_PORT:-8090}:8089"]
    depends_on:
      chat-router:
        condition: service_healthy
      chat-server:
        condition: service_healthy
      chat-status:
        condition: service_started

volumes:
  cluster-secret:
  admin-token:
  prometheus:
