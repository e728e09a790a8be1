"""The inverse and the log det of a positive definite symbol, nearly all by matrix products.

For a wide symbol that is twice as quick as LAPACK's inverse, and unlike SciPy's wrappers it lets
threads run. Its rounding error is larger, so it only steers and is never part of a certificate.
"""

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.workers import enclosing_team

# Up to this size, halving a matrix saves nothing.
_LEAST_SIZE = 32


def inverses_and_logdets(matrices: Array) -> tuple[Array, Array]:
    """Raises LinAlgError unless all are positive definite."""
    team, inverses = enclosing_team(), np.empty_like(matrices)
    shares = team.shares(len(matrices), matrices[0].size)
    logdets = team.each(lambda some: _invert(matrices[some], inverses[some]), shares)
    return inverses, np.concatenate(logdets)


def _invert(matrices: Array, out: Array) -> Array:
    """Invert the leading half, then its Schur complement. The result has the log dets."""
    # A real symbol is that of a static problem, which may be ill-conditioned.
    if matrices.shape[1] <= _LEAST_SIZE or np.isrealobj(matrices):
        pivots = diagonals(np.linalg.cholesky(matrices)).real.astype(float)
        out[:] = np.linalg.inv(matrices)
        logdets: Array = 2 * np.log(pivots).sum(axis=1)
        return logdets
    one, two = slice(matrices.shape[1] // 2), slice(matrices.shape[1] // 2, None)
    logdets = _invert(matrices[:, one, one], out[:, one, one])
    slopes = matrices[:, two, one] @ out[:, one, one]
    logdets += _invert(matrices[:, two, two] - slopes @ matrices[:, one, two], out[:, two, two])
    np.negative(out[:, two, two] @ slopes, out=out[:, two, one])
    out[:, one, two] = adjoint(out[:, two, one])
    out[:, one, one] -= out[:, one, two] @ slopes
    return logdets
