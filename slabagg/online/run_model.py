"""The model that a run leaves: one linear score that stands for its learner after the last row."""

from dataclasses import replace
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Coefficients
from slabagg.design.standardization import LARGEST_ENTRY
from slabagg.design.summary import FEWEST_SAMPLE_ROWS, column_summary
from slabagg.losses import kernels
from slabagg.losses.interface import MarginLoss
from slabagg.losses.squared import SquaredLoss, Unbounded
from slabagg.models.affine import NO_LIMITS, AffinePredictor, LinearScore
from slabagg.numerics.arrays import Floats
from slabagg.online.carried import Learned
from slabagg.online.drift.experts import DriftingExperts
from slabagg.online.posterior import ScorePosterior
from slabagg.online.session import Session
from slabagg.online.static_posterior import LEAST_SCALED_NOISE, StaticPosterior

SCORE_FACTORS = 2 ** np.arange(-12, 3, 1 / 32)
OF_POSTERIORS = "The model is the weighted mean of the run's Gaussian posteriors after its last row"
OF_ESTIMATES = "The run's experts hold no one linear score, so the model is the estimate from all of its rows"


class RunModel:
    """`predictor` is the model, and `static_predictor` the same without what the drifting experts add."""

    def __init__(self, session: Session, fresh: StaticPosterior | None, estimates: Coefficients, drifts: bool) -> None:
        """Build the model from the `fresh` posterior, or else the `estimates`; and if `drifts`, from drift too."""
        self._session = session
        self._forecaster = session.forecaster
        self._plan = session.coordinator.plan
        self._origin = OF_POSTERIORS if fresh else OF_ESTIMATES
        sample = column_summary(session.dataset).sample.first(FEWEST_SAMPLE_ROWS)
        self._compared: Batch = sample.batch._replace(weight=None)
        self._issued = self._forecaster.play(self._compared)
        self._fresh = fresh or StaticPosterior(self._posterior_around(estimates), None)

        score = self._mean_score()
        if fresh or self._forecaster.carried:
            score = self._calibrated(score, self._issued.static)
        self.static_predictor = self._predictor_of(score)
        if drifts and (drift := self._forecaster.drift):
            lasting = drift.lasting_predictions(self._compared, self._issued.static)
            score = self._calibrated(self._shifted(score, drift), lasting)
        self.predictor = self._predictor_of(score)

    def coefficients(self) -> Floats:
        """Return the model's intercept and slopes in the data's units, less any ramps."""
        score = self.predictor.score
        slopes = score.slopes[: self._session.dataset.n_features]
        intercept = score.theta[0] - score.slopes @ score.centre - slopes @ self._session.dataset.encoding.shifts
        return np.r_[intercept, slopes] * self._plan.settings.margin

    def learned(self) -> Learned:
        """Return what a later run goes on from."""
        carried = self._forecaster.carried
        drift = self._forecaster.drift
        earlier = self._session.earlier
        posteriors = carried.to_hand_on(self._fresh.linear) if carried else [self._fresh.linear]
        n_files = 1 + earlier.learned.n_files if earlier else 1
        return Learned(posteriors, drift.state() if drift else {}, n_files, self._n_rows)

    def diagnostics(self) -> dict[str, Any]:
        """Return what the model approximates, and how far its predictions are from the learner's for a next row."""
        differences = self.predictor.predict(self._compared.design) - self._issued.predictions
        drifting = ", with what lasts of the drifting experts' shifts." if self._forecaster.drift else "."
        return {"is": self._origin + drifting, "mean_difference_from_learner": float(np.abs(differences).mean())}

    @property
    def _n_rows(self) -> int:
        earlier = self._session.earlier
        return self._session.dataset.n_rows + (earlier.learned.n_rows if earlier else 0)

    def _posterior_around(self, estimates: Coefficients) -> ScorePosterior:
        loss = self._plan.loss
        noise_variance = 0.0
        if isinstance(loss, SquaredLoss):
            mean_loss = self._session.static_loss / max(self._session.coordinator.labels_seen, 1)
            noise_variance = max(mean_loss, LEAST_SCALED_NOISE * loss.unit)
        margin = self._plan.settings.margin
        in_margins = Coefficients(estimates.estimate / margin, estimates.sd / margin)
        if self._session.dataset.encoding.shifts.any():
            # The intercept in the data's units has lost the digits that the shifted columns keep.
            scores = self._forecaster.link.scores(self._issued.static)
            in_margins.estimate[0] = np.median(scores - self._compared.design.matvec(in_margins.estimate[1:]))
        return ScorePosterior.of_coefficients(in_margins, self._forecaster.features, noise_variance)

    def _mean_score(self) -> LinearScore:
        """Return the mean, by their weights, of the fresh experts' score and the carried posteriors'."""
        posteriors = [self._fresh.linear]
        weights = np.ones(1)
        if carried := self._forecaster.carried:
            posteriors += [part.posterior() for part in carried.filters]
            weights = carried.weights
        centre = posteriors[-1].centre  # a carried posterior has a scale for every feature that has ever varied
        scale = np.min([posterior.scale for posterior in posteriors], axis=0)
        thetas = np.array([posterior.in_units(centre, scale).means for posterior in posteriors])
        if not (curved := self._fresh.curved):
            return LinearScore(centre, scale, weights @ thetas, LARGEST_ENTRY)

        n_features = len(scale)
        centre = np.r_[centre, curved.posterior.centre[n_features:]]
        scale = np.r_[scale, curved.posterior.scale[n_features:]]
        thetas = np.pad(thetas, ((0, 0), (0, len(scale) - n_features)))
        thetas[0] += curved.weight * (curved.posterior.in_units(centre, scale).means - thetas[0])
        return LinearScore(centre, scale, weights @ thetas, LARGEST_ENTRY, curved.curves)

    def _calibrated(self, score: LinearScore, predictions: Floats) -> LinearScore:
        """Scale a margin loss's score so that its votes are nearest to `predictions`, in Hellinger's distance.

        The learner averages over its uncertainty, so on few rows it is far less sure than its mean θ is.
        """
        loss = self._plan.loss
        if not isinstance(loss, MarginLoss):
            return score
        scores = np.clip(score.of(self._compared.design), -LARGEST_ENTRY, LARGEST_ENTRY)
        log_votes = kernels.MARGIN_LOSSES[kernels.KINDS[self._plan.settings.loss]].log_votes
        margins = np.outer(SCORE_FACTORS, scores)
        positive = np.clip([loss.positive_vote(issued) for issued in predictions], 0, 1)
        overlap = np.exp(log_votes(margins) / 2) @ np.sqrt(positive) + np.exp(log_votes(-margins) / 2) @ np.sqrt(
            1 - positive
        )
        # Where the rows leave the factor open, as when every vote is certain, the slight penalty keeps it near 1.
        factor = SCORE_FACTORS[np.argmax(overlap - 1e-6 * np.log(SCORE_FACTORS) ** 2)]
        return replace(score, theta=factor * score.theta)

    def _shifted(self, score: LinearScore, drift: DriftingExperts) -> LinearScore:
        level, gain, slopes = drift.lasting_shifts()
        features = self._forecaster.features
        linear = slice(len(slopes))
        theta = (1 + gain) * score.theta
        theta[0] += level + slopes @ ((score.centre[linear] - features.centre) / features.scale)
        theta[1:][linear] += slopes * (np.nan_to_num(score.scale[linear], posinf=0.0) / features.scale)
        return replace(score, theta=theta)

    def _predictor_of(self, score: LinearScore) -> AffinePredictor:
        settings = self._plan.settings
        rule = self._plan.loss
        limits = NO_LIMITS
        if settings.clips and isinstance(rule, SquaredLoss) and not isinstance(rule, Unbounded):
            limits = (rule.centre - rule.bound, rule.centre + rule.bound)
        return AffinePredictor(score, settings, self._n_rows, limits)
