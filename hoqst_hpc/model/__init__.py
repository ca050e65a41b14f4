"""What is simulated: operators, states, schedules, stages, noise and observables."""

import hoqst_hpc.numerics.scipy_parts  # noqa: F401  (before anything else imports scipy)
