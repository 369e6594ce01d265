# The site of examples/site.toml on Docker Swarm: the station, and an ev-client each for the garage
# and the yard. It has been run on a swarm of one host only.
#
# 1. Build the image on each host, as deploy/Dockerfile says. Or push it to your own registry, and
#    name it in BITCHARGE_IMAGE.
# 2. On a manager, put these in one folder: a copy of this file, your site.toml, the folder keys, and
#    for each ev-client its key and passwords, such as garage.key and garage.passwords.toml.
# 3. Fit the copy to your site. Each ev-client has a service, a volume and three secrets. The station
#    lists the public one of the three.
# 4. Name the host of each service, as `docker node ls` shows it, and deploy:
#      STATION_NODE=office GARAGE_NODE=garage YARD_NODE=yard docker stack deploy -c stack.yaml bitcharge
# 5. Point the wallboxes at their host: ws://garage:9000/<id> and ws://yard:9001/<id>.
# 6. On each of those hosts, fetch the signs. Set BITCHARGE_DRIVER_URL first if phones know the host
#    by another name.
#      docker exec $(docker ps -q -f name=bitcharge_garage) cat /state/signs.html > signs.html
#
# Whoever controls a manager can read every key, so different owners should use systemd on devices
# of their own. The wallboxes' passwords cross the network in clear. For TLS, add the certificate and
# its key as secrets, and name them in BITCHARGE_TLS_CERT and BITCHARGE_TLS_KEY.
# A changed site file restarts every service, and the station then waits one lease.
version: "3.8"

x-common: &common
  image: ${BITCHARGE_IMAGE:-bitcharge}
  init: true
  read_only: true
  cap_drop: [ALL]
  networks: [fleet]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-one: &one
  replicas: 1
  # Swarm's load balancer forgets idle connections, and there is nothing to balance.
  endpoint_mode: dnsrr
  update_config: {order: stop-first}
  restart_policy: {condition: any, delay: 1s}

# Swarm replaces a container that fails its check, and gives out its address once it has passed.
x-health: &health
  interval: 5s
  timeout: 8s
  start_period: 300s
  # A host that is merely busy must not lose its station: the next one waits a whole lease.
  retries: 6

x-private: &private {uid: "10001", mode: 0400}

x-bays: &bays
  <<: *common
  command: [start-bays]
  configs: [{source: site, target: /site.toml}]
  healthcheck: {<<: *health, test: [CMD, check-bays]}

x-bay-settings: &bay-settings
  BITCHARGE_STATION: station:5555
  BITCHARGE_SITE: /site.toml
  BITCHARGE_KEY: /run/secrets/key
  BITCHARGE_OCPP_PASSWORDS: /run/secrets/passwords
  BITCHARGE_MIN_PEERS: 3
  TZ: ${TZ:-UTC}

services:
  station:
    <<: *common
    command: [station, serve]
    environment:
      BITCHARGE_SITE: /site.toml
      BITCHARGE_KEYS: /run/secrets/keys
      BITCHARGE_LEASE: ${BITCHARGE_LEASE:-300}
      BITCHARGE_HOST: 0.0.0.0
      BITCHARGE_HTTP_HOST: 0.0.0.0
      BITCHARGE_HTTP_PORT: 8080
      TZ: ${TZ:-UTC}
    configs: [{source: site, target: /site.toml}]
    secrets:
      - {<<: *private, source: station, target: keys/station.secret}
      - {<<: *private, source: garage-public, target: keys/chargers/garage.public}
      - {<<: *private, source: yard-public, target: keys/chargers/yard.public}
    healthcheck: {<<: *health, test: [CMD, check-station]}
    # The status page has no login, and Swarm cannot publish a port on loopback alone.
    # ports: [{target: 8080, published: 8080, mode: host}]
    deploy:
      <<: *one
      # Never let it move. If its host were only cut off, Swarm would start a second station, and
      # each would hand out the whole limit.
      placement:
        constraints: ["node.hostname == ${STATION_NODE:?name the host of the station}"]

  garage:
    <<: *bays
    environment:
      <<: *bay-settings
      BITCHARGE_BAY: G1 G2 G3 G4
      BITCHARGE_DRIVER_URL: http://${GARAGE_NODE}:8081
    secrets:
      - {<<: *private, source: garage-key, target: key}
      - {<<: *private, source: garage-passwords, target: passwords}
    volumes: ["garage:/state"]
    ports:
      - {target: 9000, published: 9000, mode: host}
      - {target: 8081, published: 8081, mode: host}
    deploy:
      <<: *one
      # Its wallboxes and signs name this host, and its volume is there.
      placement:
        constraints: ["node.hostname == ${GARAGE_NODE:?name the host in the garage}"]

  yard:
    <<: *bays
    environment:
      <<: *bay-settings
      BITCHARGE_BAY: Y1 Y2 Y3 Y4
      BITCHARGE_DRIVER_URL: http://${YARD_NODE}:8082
    secrets:
      - {<<: *private, source: yard-key, target: key}
      - {<<: *private, source: yard-passwords, target: passwords}
    volumes: ["yard:/state"]
    # Not the garage's ports, so that one host can serve both.
    ports:
      - {target: 9000, published: 9001, mode: host}
      - {target: 8081, published: 8082, mode: host}
    deploy:
      <<: *one
      placement:
        constraints: ["node.hostname == ${YARD_NODE:?name the host in the yard}"]

networks:
  fleet: {driver: overlay}

volumes:
  garage: {}
  yard: {}

# Swarm never changes a config or a secret. When a file changes, raise the number in its name.
configs:
  site: {file: site.toml, name: bitcharge-site-1}

secrets:
  station: {file: keys/station.secret, name: bitcharge-station-1}
  garage-public: {file: keys/chargers/garage.public, name: bitcharge-garage-public-1}
  garage-key: {file: garage.key, name: bitcharge-garage-key-1}
  garage-passwords: {file: garage.passwords.toml, name: bitcharge-garage-passwords-1}
  yard-public: {file: keys/chargers/yard.public, name: bitcharge-yard-public-1}
  yard-key: {file: yard.key, name: bitcharge-yard-key-1}
  yard-passwords: {file: yard.passwords.toml, name: bitcharge-yard-passwords-1}
