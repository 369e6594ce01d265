"""The prices and the sun, from which cars decide to wait. Imported only with `--tariff`."""
