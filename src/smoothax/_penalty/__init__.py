"""Roughness penalties: from a covariance to stencils, and from those to a banded system."""

from smoothax._penalty._penalty import (
    Endpoint,
    Penalty,
    check_penalty,
    is_conventional,
    profile_of,
    recheck_penalty,
    rows_of,
    spectrum,
    stages,
    whittaker,
    width_of,
)
