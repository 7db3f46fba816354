"""The default fit of every loss: the mode under learned prior scales, averaged with other posteriors on few rows."""

from dataclasses import replace

from slabagg.design.standardization import LARGEST_ENTRY
from slabagg.fitting.blending import BlendedExperts, blend_experts, mean_coefficients
from slabagg.fitting.outcome import Fit, in_units
from slabagg.fitting.solver.learner import LearnedMode, learn_scales
from slabagg.fitting.solver.likelihoods import GaussianLikelihood
from slabagg.fitting.training import Training
from slabagg.models.affine import NO_LIMITS, AffinePredictor, LinearScore
from slabagg.models.blend import Blend
from slabagg.settings import Settings

UNCONVERGED = "The search for the model's coefficients stopped before it had converged."


def fit_default(training: Training, settings: Settings) -> Fit:
    """Fit rows of which at least one has a label."""
    likelihood = training.likelihood(settings)
    mode = learn_scales(training.rows, training.summary, training.groups, likelihood, settings.intercept)
    if isinstance(likelihood, GaussianLikelihood):
        fit = _regression(training, mode, likelihood, settings)
    else:
        fit = _classification(training, mode, replace(settings, method="full", sampler="gaussian"))
    if not mode.solution.converged:
        fit.notices.append(UNCONVERGED)
    return fit


def _classification(training: Training, mode: LearnedMode, settings: Settings) -> Fit:
    score = replace(mode.linear_score(), curves=training.curves)
    if training.n_scores == 1:
        score = replace(score, theta=score.theta[0])
    affine = AffinePredictor(score, settings, training.floor_rows)
    reason = "The model is the posterior's mode under a prior scale that was learned for each column."
    coefficients = in_units(mode.coefficients(), settings.margin)
    fit = Fit(affine, settings, reason, mode.dimension, coefficients, mode=mode, unit=settings.margin)
    experts = blend_experts(training, mode, settings) if training.n_scores == 1 else None
    return fit if experts is None else _blended(fit, affine, experts)


def _blended(fit: Fit, affine: AffinePredictor, experts: BlendedExperts) -> Fit:
    share = experts.share
    shares = {
        "learned scales": 1 - share,
        "ladder": share * (1 - experts.paper_share),
        "full slab": share * experts.paper_share,
    }
    reason = (
        "The model averages posteriors by how well they explain the rows: {:.0%} on the mode under a learned scale for "
        "each column, {:.0%} on a ladder of common scales, and {:.0%} on the paper's prior."
    ).format(*shares.values())
    parts = [fit.coefficients, in_units(experts.coefficients, fit.unit)]
    return replace(
        fit,
        predictor=Blend(affine, experts.predictor, share),
        reason=reason,
        coefficients=mean_coefficients(parts, [1 - share, share]),
        diagnostics={"shares": shares},
        experts=experts,
    )


def _regression(training: Training, mode: LearnedMode, likelihood: GaussianLikelihood, settings: Settings) -> Fit:
    from slabagg.online.planning.regression import choose_rule, resolve_dense  # late: a classifier needs none of it

    limits = NO_LIMITS
    notices: list[str] = []
    if settings.clips:
        rule, notices = choose_rule(training.given, settings)
        limits = (rule.centre - rule.bound, rule.centre + rule.bound)
    settings = resolve_dense(settings, notices)

    theta = likelihood.unit * mode.solution.theta
    theta[0] += likelihood.origin
    coefficients = in_units(mode.coefficients(), likelihood.unit)
    coefficients.estimate[0] += likelihood.origin
    score = LinearScore(mode.units.centre, mode.units.scale, theta, LARGEST_ENTRY, training.curves)
    return Fit(
        AffinePredictor(score, settings, limits=limits),
        settings,
        "The posterior mean under a prior scale that was learned for each column.",
        mode.dimension,
        coefficients,
        notices=notices,
        diagnostics={"noise_sd": likelihood.unit * mode.solution.dispersion**0.5},
        mode=mode,
        unit=likelihood.unit,
    )
