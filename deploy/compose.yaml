# One station and any number of simulated EVs. From the repository's root:
#   docker compose -f deploy/compose.yaml up --build --detach --scale ev=10
#   docker compose -f deploy/compose.yaml up --detach --no-recreate --scale ev=25
#   docker compose -f deploy/compose.yaml down --volumes    # --volumes deletes the keys too
# The status page is at http://127.0.0.1:8080. For any other flag, add BITCHARGE_<FLAG> to a service.
#
# Each car makes its own key, enrols it as ev-<container id>, and draws a log utility at random. No
# container can read another's secret. But whatever mounts the volume `chargers` can enrol and revoke,
# and the keys are not certified. That suits a trial, and not a site with several owners.
#
# To admit a charger on another host, publish the station's ports 5555 and 5556, and give it a key:
#   (umask 077; docker compose -f deploy/compose.yaml exec -T station sh -c \
#     'station enrol bay1 --keys /keys --out /keys/new >&2 && cat /keys/new && rm /keys/new' > bay1.key)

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
