"""The primal and the dual as CVXPY models, to solve, extend and re-solve. Loads CVXPY."""

from slgm_cvx.solvers.conic.custom_certificate import ExtendedCertificate, JointCertificate
from slgm_cvx.solvers.conic.dual import DualModel, PrintedDualModel
from slgm_cvx.solvers.conic.primal import JointModel, PrimalModel

__all__ = [
    "DualModel",
    "ExtendedCertificate",
    "JointCertificate",
    "JointModel",
    "PrimalModel",
    "PrintedDualModel",
]
