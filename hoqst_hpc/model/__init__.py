"""What is simulated: operators, states, schedules, stages, noise and observables."""

import hoqst_hpc.numerics  # noqa: F401  (before anything else imports scipy)
