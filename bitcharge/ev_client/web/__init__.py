"""What the driver's page and the owner's share: a bounded HTTP server, and limits of rate."""
