"""What the station's page, the driver's and the owner's have in common."""
