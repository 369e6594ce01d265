"""Share a site's power limit among electric cars without learning any driver's need."""
