"""The site's side: rounds, sums, Gamma and leases. Never imports a utility or a rule."""
