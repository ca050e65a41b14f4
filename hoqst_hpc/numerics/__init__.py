"""Numerical tools that know no physics: kernels, polynomials, matrices and eigensolvers."""

import hoqst_hpc.numerics.scipy_parts  # noqa: F401  (before anything else imports scipy)
