"""The drifting experts' loops over rows: K diagonal Gaussian filters, and their mixture by fixed share.

A filter's score is s + Σⱼ uⱼ zⱼ, where s is the static score and z are the row's entries: 1 for the level, s for the
gain, and the scaled features. Each uⱼ has a mean and a variance, and returns to its prior as labels go by. After Δ
labels, with kept = 1 / (1 + Δ · rate),

    mean ← kept · mean,    variance ← prior - kept² (prior - variance).

A label moves each by moment matching. With g and h the slope and the curvature of its log-likelihood in the score,
mean += variance · z · g and variance -= (variance · z)² h. The state holds prior - variance, so zeros are the prior.

An argument that is None spares the compiler the branch that would use it.
"""

import math

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import TINY

LEVEL_SLOT = 0
GAIN_SLOT = 1
FIRST_SLOPE_SLOT = 2
EVIDENCE_KEPT = 0.999  # at each label: a gain under 0.001 nats a row is no evidence
MOST_EVIDENCE = 1e9
LEAST_LIKELIHOOD = 1e-12


@compiled
def filter_rows(
    noise_variance: float | None,  # of a response, or None for classes
    scores: Floats,
    y: Floats,
    times: Ints,
    starts: Ints,
    slots: Ints,
    values: Floats,
    priors: Floats,
    states: Floats,
    updated: Ints,
    forecasts: Floats,
    means: Floats,  # (K,): scratch, as are the next three
    variances: Floats,
    slopes: Floats,
    curvatures: Floats,
) -> None:
    """Fill `forecasts` (n, K) with each filter's response or probability of +1, and learn each label after its row.

    Row t has `values[e]` in `slots[e]`, for e from `starts[t]` to `starts[t + 1]`. `priors` (3, 2, K) has the rate and
    the variance of the level, the gain and a slope. `states` (slots, 2, K) are as they were at `updated` (slots,).
    """
    count = forecasts.shape[1]
    for t in range(len(y)):
        for k in range(count):
            means[k] = scores[t]
            variances[k] = 0.0
        for e in range(starts[t], starts[t + 1]):
            slot = slots[e]
            kind = slot if slot < FIRST_SLOPE_SLOT else FIRST_SLOPE_SLOT
            age = times[t] - updated[slot]
            z = values[e]
            for k in range(count):
                kept = 1 / (1 + age * priors[kind, 0, k])
                means[k] += kept * states[slot, 0, k] * z
                variances[k] += (priors[kind, 1, k] - kept * kept * states[slot, 1, k]) * z * z

        for k in range(count):
            if noise_variance is not None:
                forecasts[t, k] = means[k]
                curvatures[k] = 1 / (noise_variance + variances[k])
                slopes[k] = (y[t] - means[k]) * curvatures[k]
            else:
                shrink = 1 / math.sqrt(1 + math.pi / 8 * variances[k])  # MacKay's approximation of E σ(score)
                p = 1 / (1 + math.exp(-shrink * means[k]))
                forecasts[t, k] = p
                curvatures[k] = shrink * shrink * p * (1 - p)
                slopes[k] = shrink * ((y[t] + 1) / 2 - p)
        if math.isnan(y[t]):
            continue

        for e in range(starts[t], starts[t + 1]):
            slot = slots[e]
            kind = slot if slot < FIRST_SLOPE_SLOT else FIRST_SLOPE_SLOT
            age = times[t] - updated[slot]
            z = values[e]
            for k in range(count):
                kept = 1 / (1 + age * priors[kind, 0, k])
                explained = kept * kept * states[slot, 1, k]
                covariance = (priors[kind, 1, k] - explained) * z
                states[slot, 0, k] = kept * states[slot, 0, k] + covariance * slopes[k]
                states[slot, 1, k] = explained + covariance * covariance * curvatures[k]
            updated[slot] = times[t]


@compiled
def mix_rows(
    noise_memory: float | None,  # labels over which a response's squared error is averaged, or None for classes
    forecasts: Floats,
    y: Floats,
    rate: float | None,  # None for 1
    shares: Floats,
    weights: Floats,
    tallies: Floats,
    mixed: Floats,
) -> None:
    """Fill `mixed` (n,) with the weighted mean of `forecasts` (n, K), and weigh those by likelihood ^ `rate`.

    After label t, `shares[t]` of the weight is spread evenly: Herbster and Warmuth's fixed share. `tallies` holds the
    evidence against forecast 0, as Page's cumulative likelihood ratio, and a response's recent squared error.
    """
    count = forecasts.shape[1]
    for t in range(len(y)):
        mean = 0.0
        for k in range(count):
            mean += weights[k] * forecasts[t, k]
        mixed[t] = mean
        if math.isnan(y[t]):
            continue

        error = (y[t] - mean) * (y[t] - mean)
        if noise_memory is not None:
            tallies[1] += (error - tallies[1]) * (shares[t] + 1 / noise_memory)
        evidence = EVIDENCE_KEPT * tallies[0]
        mixed_likelihood = 0.0
        total = 0.0
        for k in range(count):
            likelihood = LEAST_LIKELIHOOD
            if noise_memory is not None:
                residual = y[t] - forecasts[t, k]
                likelihood += math.exp((error - residual * residual) / (2 * tallies[1] + TINY))
            else:
                likelihood += (1 - y[t]) / 2 + y[t] * forecasts[t, k]
            if k == 0:
                evidence /= likelihood
            mixed_likelihood += weights[k] * likelihood
            weights[k] *= likelihood if rate is None else math.pow(likelihood, rate)
            total += weights[k]
        evidence *= mixed_likelihood
        if evidence > MOST_EVIDENCE:
            evidence = MOST_EVIDENCE
        tallies[0] = evidence if evidence > 1 else 1.0
        for k in range(count):
            weights[k] = weights[k] * (1 - shares[t]) / total + shares[t] / count
