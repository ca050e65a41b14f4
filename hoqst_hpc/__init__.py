"""Open quantum system dynamics for time-dependent Hamiltonians."""
