# Prometheus rules for the owner's page of an ev-client. List this file under `rule_files`.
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
