"""`run --after`: what earlier runs learned, as experts that go on learning beside the fresh ones."""

import zlib
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from scipy.special import expit

from slabagg.design.batch import Batch
from slabagg.errors import InputError
from slabagg.experts.samplers.gaussian.factorized import FactorizedGaussian, Likelihood, filter_factorized
from slabagg.experts.samplers.stateful import Stateful
from slabagg.experts.scales.features import Features
from slabagg.losses import kernels
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats, Ints, State, nest, unnest
from slabagg.online.links import ScoreLink
from slabagg.online.posterior import ScorePosterior
from slabagg.online.static_posterior import factorized_posterior
from slabagg.places import Place, reading
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state
from slabagg.storage.memory_folder import Files, MemoryPlace
from slabagg.storage.results import LEARNER_FILE, read_model_files
from slabagg.tables import arrow
from slabagg.tables.encoding import Encoding

CARRIED_SHARE = 0.5  # of the prior
DECISIVE_WEIGHT = 0.95


class Learned(NamedTuple):
    """What a run hands on."""

    # That of all files so far; and, if fresh experts have since done better, that of the files from then on.
    posteriors: list[ScorePosterior]
    drift: State  # empty if no drifting experts played
    n_files: int
    n_rows: int

    def state(self) -> State:
        state = {"counts": np.array([len(self.posteriors), self.n_files, self.n_rows])} | nest("drift", self.drift)
        for number, posterior in enumerate(self.posteriors):
            state |= nest(f"posteriors/{number}", posterior.state())
        return state

    @classmethod
    def from_state(cls, state: State) -> "Learned":
        count, n_files, n_rows = state["counts"].tolist()
        posteriors = [ScorePosterior.from_state(unnest(f"posteriors/{number}", state)) for number in range(count)]
        return cls(posteriors, unnest("drift", state), n_files, n_rows)


class EarlierRun(NamedTuple):
    learned: Learned
    encoding: Encoding
    checksum: int  # by which a checkpoint knows it

    @classmethod
    def of(cls, model_files: Files, name: str, settings: Settings) -> "EarlierRun":
        """Open the files of a result's model, for a run with these settings to go on from."""
        if settings.prior != "adaptive":
            raise InputError(
                f"an earlier run is an expert of the adaptive prior, so it does not go with prior {settings.prior}"
            )
        folder = MemoryPlace.holding(model_files, name)
        model = Model.read(folder)
        if model.settings.loss != settings.loss:
            raise InputError(
                f"{name} was run under the {model.settings.loss} loss, not the {settings.loss}: use the same"
            )
        with reading(folder / LEARNER_FILE):
            learned = Learned.from_state(read_state(folder / LEARNER_FILE))
            if any(len(posterior.scale) != model.encoding.n_features for posterior in learned.posteriors):
                raise ValueError("it belongs to another model")
        return cls(learned, model.encoding, zlib.crc32(model_files[LEARNER_FILE]))

    @classmethod
    def read(cls, result: Place, settings: Settings) -> "EarlierRun":
        return cls.of(read_model_files(result), result.name, settings)

    def places_in(self, later: Encoding) -> Ints:
        """Return each feature's position in an encoding that extends this run's."""
        names = later.name_array.combine_chunks()
        places = arrow.to_ints(pc.index_in(self.encoding.name_array.combine_chunks(), value_set=names))
        if len(np.unique(places[places >= 0])) < len(places):
            raise InputError("the earlier run's features cannot be told apart by their names: rename a column")
        return places.astype(np.int64)


class CarriedFilter(Stateful):
    """One posterior, which goes on by assumed-density filtering."""

    stored = {"joint_mean": "mean", "joint_covariance": "covariance", "marginals": "marginals"}

    def __init__(self, start: ScorePosterior, features: Features) -> None:
        self.features = features._replace(intercept=True, centre=start.centre, scale=start.scale)
        self.noise_variance = start.noise_variance
        self.mean = start.means[np.r_[0, 1 + start.joint]]
        self.covariance = start.covariance.copy()
        self.marginals = np.column_stack([start.means[1:], start.variances[1:]])

    def play(self, block: Batch) -> Floats:
        """Return each row's response or probability of +1, learning its label afterwards."""
        likelihood = Likelihood(kernels.KINDS["logistic"], self.noise_variance)
        rows = self.features.split(block.design)
        means, variances = filter_factorized(likelihood, rows, np.array(block.y), self._gaussian())
        if self.noise_variance:
            return means
        return np.asarray(expit(means / np.sqrt(1 + np.pi / 8 * variances)))  # MacKay's approximation of E σ(score)

    def posterior(self) -> ScorePosterior:
        return factorized_posterior(self.features, self._gaussian(), self.noise_variance)

    def _gaussian(self) -> FactorizedGaussian:
        return FactorizedGaussian(self.mean, self.covariance, self.marginals)


class CarriedExperts:
    """The fresh experts have half the prior, and the carried posteriors share the other half in the same way."""

    def __init__(self, link: ScoreLink, posteriors: list[ScorePosterior], features: Features) -> None:
        self.link = link
        self.filters = [CarriedFilter(posterior, features) for posterior in posteriors]
        self.mixtures = [link.mixture(CARRIED_SHARE) for _ in posteriors]
        self.mixtures[0].favour_rival()  # the fresh experts know nothing yet

    def play(self, block: Batch, fresh: Floats) -> Floats:
        """Return the predictions that mix the `fresh` ones with these experts', learning each label after its row."""
        *bases, issued = [fresh] + [self.link.issue(carried.play(block)) for carried in self.filters]
        for mixture, base in zip(reversed(self.mixtures), reversed(bases), strict=True):
            issued = mixture.play(base, issued, block.y)
        return issued

    @property
    def weights(self) -> Floats:
        """The fresh experts' weight, and then each posterior's."""
        passed_on = np.cumprod([1.0] + [mixture.weight for mixture in self.mixtures])
        return passed_on - np.r_[passed_on[1:], 0.0]

    def to_hand_on(self, fresh: ScorePosterior) -> list[ScorePosterior]:
        """Return the posterior of all files, which one odd file cannot displace, and any that may be better."""
        whole, *recent = (carried.posterior() for carried in self.filters)
        if self.weights[0] > DECISIVE_WEIGHT:
            return [whole, fresh]
        if self.weights[1] > DECISIVE_WEIGHT:
            return [whole]
        return [whole, *recent]

    def state(self) -> State:
        return {key: value for name, part in self._parts().items() for key, value in nest(name, part.state()).items()}

    def restore(self, state: State) -> None:
        for name, part in self._parts().items():
            part.restore(unnest(name, state))

    def _parts(self) -> dict[str, Stateful]:
        filters: dict[str, Stateful] = {f"filters/{number}": part for number, part in enumerate(self.filters)}
        return filters | {f"mixtures/{number}": part for number, part in enumerate(self.mixtures)}
