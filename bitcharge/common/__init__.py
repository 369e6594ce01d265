"""What the station and the EV share. Knows neither side."""
