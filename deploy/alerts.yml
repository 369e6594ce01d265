# Prometheus rules for the station and for the owner's page. List this file under `rule_files`.
groups:
  - name: bitcharge-bays
    rules:
      - alert: WallboxDead
        expr: bitcharge_bay_box_connected == 0 and bitcharge_bay_enabled == 1
        for: 5m
        annotations:
          summary: "The wallbox of bay {{ $labels.bay }} is not connected."
      - alert: CarWaitsTooLong
        expr: bitcharge_bay_waiting_seconds > 3600
        annotations:
          summary: "The car in bay {{ $labels.bay }} has had no power for an hour. The page says why."
      - alert: EvClientDown
        expr: bitcharge_bays_healthy == 0 or absent(bitcharge_bays_healthy)
        for: 2m
        annotations:
          summary: "ev-client is stuck, or does not answer."
  - name: bitcharge-station
    rules:
      - alert: StationDown
        expr: bitcharge_healthy == 0 or absent(bitcharge_healthy)
        for: 1m
      - alert: StationFault
        expr: bitcharge_faults > 0
        for: 1m
      # Only for a site at which every box gives readings.
      - alert: PowerStaysReserved
        expr: bitcharge_reserved_watts > 0
        for: 10m
      # Wait for longer than a lease.
      - alert: GrantsOverALimit
        expr: >
          bitcharge_granted_watts > bitcharge_capacity_watts
          or bitcharge_line_granted_amperes > bitcharge_line_limit_amperes
        for: 6m
      - alert: BayKeepsDroppingOut
        expr: rate(bitcharge_incomplete_rounds_total[10m]) > 0.01
