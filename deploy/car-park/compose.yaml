# The car park of examples/site.toml, with simulated wallboxes and the driver's page.
# From the repository's root:
#   docker compose -f deploy/car-park/compose.yaml up --build --detach
#   docker compose -f deploy/car-park/compose.yaml exec -T bays cat /state/signs.html > signs.html
#   docker compose -f deploy/car-park/compose.yaml down --volumes    # deletes keys and signs too
# The status page is at http://127.0.0.1:8080, and charging starts after one lease. Each sign links to
# its driver's page. Lower an `amps` in examples/site.toml, and watch the cars follow.

x-common: &common
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

# The folder and not the file: an editor that saves a new file would leave the old one mounted.
x-site: &site ../../examples:/site:ro
# Enough while the wallboxes' port is not published.
x-password: &password simulated

services:
  station:
    <<: *common
    environment:
      BITCHARGE_SITE: /site/site.toml
      BITCHARGE_LEASE: ${BITCHARGE_LEASE:-30}
      TZ: ${TZ:-UTC}
    volumes:
      - *site
      - station-keys:/keys
      - chargers:/keys/chargers
      - station-public:/public
    networks: [fleet, outside]
    ports: ["127.0.0.1:${BITCHARGE_HTTP_PORT:-8080}:8080"]

  bays:
    <<: *common
    command: [start-bays]
    environment:
      BITCHARGE_STATION: station:5555
      BITCHARGE_SITE: /site/site.toml
      BITCHARGE_OCPP_PASSWORD: *password
      # The simulated cars follow within a second. Leave this out for real ones.
      BITCHARGE_FOLLOW: 2
      BITCHARGE_DRIVER_URL: http://127.0.0.1:${BITCHARGE_DRIVER_PORT:-8081}
      TZ: ${TZ:-UTC}
    volumes:
      - *site
      - station-public:/keys:ro
      - chargers:/keys/chargers
      - state:/state
    networks: [fleet, outside]
    ports: ["127.0.0.1:${BITCHARGE_DRIVER_PORT:-8081}:8081"]
    depends_on: [station]
    healthcheck:
      test: [CMD, check-bays]
      interval: 5s
      start_period: 300s

  wallboxes:
    <<: *common
    command: wallbox-simulator ws://bays:9000 --site /site/site.toml --plug-at 5 --car-delay 0.5 --json
    environment:
      BITCHARGE_OCPP_PASSWORD: *password
    volumes: [*site]
    networks: [fleet]
    # Like a real one, a box that has never been given a limit offers all that it has.
    depends_on:
      bays: {condition: service_healthy}
    healthcheck: {disable: true}

networks:
  fleet: {internal: true}
  # Docker publishes no port from an internal network.
  outside: {}

volumes:
  station-keys: {}
  station-public: {}
  chargers: {}
  state: {}
