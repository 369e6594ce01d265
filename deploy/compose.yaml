# One station and any number of simulated EVs. From the repository's root:
#   docker compose -f deploy/compose.yaml up --build --scale ev=10
# The status page is then at http://127.0.0.1:8080.

x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

services:
  station:
    <<: *common
    environment:
      BITCHARGE_CAPACITY: ${BITCHARGE_CAPACITY:-60}
      BITCHARGE_LEASE: ${BITCHARGE_LEASE:-10}
      TZ: ${TZ:-UTC}
    read_only: true
    volumes:
      - station-keys:/keys
      - chargers:/keys/chargers
      - station-public:/public
    networks: [fleet, outside]
    ports: ["127.0.0.1:${BITCHARGE_HTTP_PORT:-8080}:8080"]

  ev:
    <<: *common
    command: [start-ev]
    environment:
      BITCHARGE_STATION: station:5555
      TZ: ${TZ:-UTC}
    # Public keys only: the station's to read, and a folder for the EV to leave its own in.
    volumes:
      - station-public:/keys:ro
      - chargers:/keys/chargers
    networks: [fleet]
    depends_on: [station]
    # The image's check asks for the status page, which an EV does not have.
    healthcheck: {disable: true}
    deploy: {replicas: 5}

networks:
  fleet: {internal: true}
  # Docker publishes no port from an internal network.
  outside: {}

volumes:
  station-keys: {}
  station-public: {}
  chargers: {}
