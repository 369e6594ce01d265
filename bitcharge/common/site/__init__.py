"""What people write down about a site, as every program reads it."""
