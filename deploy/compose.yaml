# One way:       feeder -> sender -> proxy -> receiver and receiver-no-repair
# With feedback: feeder -> fleet-sender -> fleet-link -> a multicast group of lima, oslo and perth
#
# Prometheus and Grafana watch both, and fleet-sender's own page is at http://localhost:9464.
#
#   docker compose -f deploy/compose.yaml up        then open http://localhost:3000
#
# The first start compiles for a minute or two. Ports are published on localhost only, and the
# multicast stays on a network with no way out. `down -v` in place of `up` removes everything.
#
# Things to try:
#
# - Watch the pair. Their link goes from heavy bit errors through a short outage to none, and then
#   loses 80% of its packets, which fires an alert. Only one of the two repairs.
# - Take a host away with `pause oslo`. Within 15 s the dashboard names it, with what it lacks.
#   `unpause oslo` lets it catch up.
# - Change the link, as in `SCHEDULE= LOSS=5% BER=1e-3 docker compose ...`. Every ${VARIABLE} below
#   can be set in that way.
#
# If all three hosts stay silent, the engine's firewall may drop multicast on an internal network,
# as Docker's can while the module br_netfilter is loaded. Accept the group 239.255.70.1 in the
# chain DOCKER-USER.
name: fecd

x-fecd: &fecd
  image: localhost/fecd
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges"]
  networks: [link]
  restart: unless-stopped

x-metrics: &metrics
  FECD_METRICS: 0.0.0.0:9464

x-host: &host
  <<: *fecd
  environment:
    <<: *metrics
    FECD_LISTEN: 239.255.70.1:5000
    FECD_INTERFACE: eth0
    FECD_OUT: /data
    FECD_FEEDBACK: "true"
    FECD_MEMORY: 128MiB
    FECD_DISK: 320MiB
  # The first receiver compiles for all of them.
  depends_on:
    receiver: {condition: service_healthy}

services:
  # Rewrites one of ten files every second: the transfers are always new, and disk use is flat.
  # A file is sent again only until it is rewritten, which must be well after the sender's OUTAGE.
  # It waits for the senders, or it would rewrite a backlog while they sent it.
  feeder:
    <<: *fecd
    entrypoint: [sh, -c]
    command:
      - |
        trap exit TERM
        mkdir -p demo
        for sender in sender fleet-sender; do
          until FECD_METRICS=$$sender:9464 python /opt/fecd/healthcheck.py 2>/dev/null; do sleep 2; done
        done
        while :; do
          for n in 0 1 2 3 4 5 6 7 8 9; do
            head -c 512K /dev/urandom > demo/.next && mv demo/.next demo/$$n.bin
            sleep 1
          done
        done
    healthcheck:
      disable: true
    volumes: ["outbox:/data"]
    depends_on: [receiver]

  sender:
    <<: *fecd
    command: [send, /data/demo, --watch, --to, "proxy:5000"]
    environment:
      <<: *metrics
      FECD_CODE: ${CODE:-rlc}
      FECD_GENERATION: ${GENERATION:-128}
      FECD_REDUNDANCY: ${REDUNDANCY:-30%}
      FECD_RATE: ${RATE:-30M}
      FECD_OUTAGE: ${OUTAGE:-5s}
    volumes: ["outbox:/data", "cache:/var/cache/fecd"]
    depends_on:
      feeder: {condition: service_started}
      proxy: {condition: service_healthy, restart: true}

  # A step of the schedule overrides LOSS and BER. SCHEDULE= (empty) holds the link steady.
  proxy:
    <<: *fecd
    command:
      [proxy, --listen, "0.0.0.0:5000", --to, "receiver:5000", --to, "receiver-no-repair:5000"]
    environment:
      <<: *metrics
      FECD_LOSS: ${LOSS:-2%}
      FECD_BER: ${BER:-5e-4}
      FECD_BURST: ${BURST:-4}
      FECD_DELAY: ${DELAY:-0ms}
      FECD_SCHEDULE: >-
        ${SCHEDULE-60s ber=1e-3; 40s ber=2e-4; 40s ber=3e-5; 4s loss=100%; 56s ber=0;
        70s ber=1e-3 loss=80%}
    volumes: ["cache:/var/cache/fecd"]
    # Names are resolved once, at the start, so each daemon starts after those that it sends to.
    depends_on:
      receiver: {condition: service_healthy, restart: true}
      receiver-no-repair: {condition: service_healthy, restart: true}

  # This service builds the image that the others share.
  receiver:
    <<: *fecd
    pull_policy: build
    build:
      context: ..
      args:
        BASE: ${BASE:-python:3.11-slim-bookworm}
    command: [receive, --listen, "0.0.0.0:5000", --out, /data]
    environment:
      <<: *metrics
      FECD_REPAIR: ${REPAIR:-turbo}
      FECD_MEMORY: 384MiB
      FECD_DISK: 320MiB
    volumes: ["repaired:/data", "cache:/var/cache/fecd"]

  receiver-no-repair:
    <<: *fecd
    command: [receive, --listen, "0.0.0.0:5000", --out, /data, --repair, "off"]
    environment:
      <<: *metrics
      FECD_MEMORY: 384MiB
      FECD_DISK: 320MiB
    volumes: ["unrepaired:/data", "cache:/var/cache/fecd"]
    depends_on:
      receiver: {condition: service_healthy}

  fleet-sender:
    <<: *fecd
    command:
      [send, /data/demo, --watch, --to, "fleet-link:5000", --rate, 10M,
       --expect, lima, --expect, oslo, --expect, perth]
    environment:
      <<: *metrics
      FECD_EXPOSE_FILE_NAMES: "true"  # A published port's clients do not come from loopback.
    volumes: ["outbox:/data", "cache:/var/cache/fecd"]
    networks: [link, web]
    ports: ["127.0.0.1:${PAGE_PORT:-9464}:9464"]
    depends_on:
      feeder: {condition: service_started}
      fleet-link: {condition: service_healthy}

  # Only this service sends to the group, and its one network has no way out.
  fleet-link:
    <<: *fecd
    command: [proxy, --listen, "0.0.0.0:5000", --to, "239.255.70.1:5000", --interface, eth0]
    environment:
      <<: *metrics
      FECD_LOSS: 3%
      FECD_BER: "1e-4"
      FECD_DELAY: 20ms
    volumes: ["cache:/var/cache/fecd"]
    depends_on: [lima, oslo, perth]

  lima:
    <<: *host
    command: [receive, --name, lima]
    volumes: ["lima:/data", "cache:/var/cache/fecd"]

  oslo:
    <<: *host
    command: [receive, --name, oslo]
    volumes: ["oslo:/data", "cache:/var/cache/fecd"]

  perth:
    <<: *host
    command: [receive, --name, perth]
    volumes: ["perth:/data", "cache:/var/cache/fecd"]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=1d
    volumes: ["./prometheus:/etc/prometheus:ro,z", "prometheus:/prometheus"]
    networks: [link, web]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    restart: unless-stopped

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.2.0}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fecd.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro,z
      - ./grafana/dashboards:/etc/grafana/dashboards:ro,z
    networks: [web]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    depends_on: [prometheus]
    restart: unless-stopped

networks:
  link:
    internal: true
  web: {}

volumes:
  cache: {}
  outbox: {}
  repaired: {}
  unrepaired: {}
  lima: {}
  oslo: {}
  perth: {}
  prometheus: {}
