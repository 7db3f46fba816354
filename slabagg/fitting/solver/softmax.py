"""Names that have moved."""

from slabagg.fitting.solver.contrasts import ContrastHessian
from slabagg.fitting.solver.likelihoods import SoftmaxLikelihood

__all__ = ["ContrastHessian", "SoftmaxLikelihood"]
