"""Linear corrections that must earn their place on events that they were not fitted to.

The model is y = sum over families of X_f b_f + noise of unit variance, with a Gaussian prior on each b_f.
A prior's shape and amplitude are those of greatest evidence (marginal likelihood), so a family shrinks to
nothing wherever the events say little. It is then kept only if it predicts held-out events better than the
model without it. One that only just does is kept in part, so that like runs give like results.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints

# The fall in held-out chi-squared that a family must bring. Chance gives this much about once in a hundred.
NEEDED_GAIN = 4.0
# Prior amplitudes that are tried, as the rms effect on y.
_AMPLITUDES = 2.0 ** np.arange(-7, 7)


@dataclass(frozen=True)
class Family:
    """Terms that stand or fall together."""

    name: str
    columns: Floats  # (n, m)
    shapes: Sequence[Floats]  # each (m, k): b = amplitude * shape @ z, with z of unit normals
    folds: Ints | None  # (n,): which events are held out together. With None, the family is always kept.
    needed: float = NEEDED_GAIN


class Fitted(NamedTuple):
    coefficients: dict[str, Floats]  # (m,), for the families that were kept
    roots: dict[str, Floats]  # (m, k): their priors, as amplitude * shape
    covariance: Floats  # the posterior's, of all the kept families' z together

    def error_of(self, weights: dict[str, Floats]) -> float:
        """The standard error of the sum of some families' coefficients, each times its `weights` (m,)."""
        parts = [
            weights[name] @ root if name in weights else np.zeros(root.shape[1])
            for name, root in self.roots.items()
        ]
        row = np.concatenate([np.zeros(0), *parts])
        return float(np.sqrt(row @ self.covariance @ row))


def _evidence(gram: Floats, moment: Floats, amplitudes: Floats) -> Floats:
    """Twice the log marginal likelihood, against no terms, for each prior rms of z, from Z^T Z and Z^T y."""
    values, vectors = np.linalg.eigh(gram)
    information = amplitudes[:, None] ** 2 * np.maximum(values, 0)
    explained = (amplitudes[:, None] * (moment @ vectors)) ** 2 / (1 + information)
    return np.sum(explained - np.log1p(information), axis=1)


def _posterior_mean(gram: Floats, moment: Floats) -> Floats:
    return np.linalg.solve(gram + np.eye(len(gram)), moment)


def _best_prior(family: Family, kept: Floats, target: Floats) -> Floats:
    """The root of the family's prior covariance, beside the `kept` (n, k) terms."""
    options = []
    for shape in family.shapes:
        terms = family.columns @ shape
        shared = kept.T @ terms
        # What the kept terms leave of these, once they are marginalised.
        left = terms - kept @ _posterior_mean(kept.T @ kept, shared)
        amplitudes = _AMPLITUDES / np.sqrt(np.sum(terms**2) / len(terms) + 1e-300)
        evidence = _evidence(terms.T @ left, left.T @ target, amplitudes)
        options.append((evidence.max(), amplitudes[evidence.argmax()] * shape))
    return max(options, key=lambda option: option[0])[1]


def _held_out_gain(terms: Floats, fewer: int, target: Floats, folds: Ints) -> float:
    """How much lower the held-out chi-squared is with all `terms` (n, k) than with the first `fewer`."""
    gram = terms.T @ terms
    moment = terms.T @ target
    gain = 0.0
    for fold in np.unique(folds):
        held = terms[folds == fold]
        wanted = target[folds == fold]
        others_gram = gram - held.T @ held
        others_moment = moment - held.T @ wanted
        for sign, used in ((1, slice(fewer)), (-1, slice(None))):
            predicted = held[:, used] @ _posterior_mean(others_gram[used, used], others_moment[used])
            gain += sign * float(np.sum((wanted - predicted) ** 2))
    return gain


def fit_families(families: Sequence[Family], target: Floats) -> Fitted:
    """Try the families in order on `target` (n,), and then fit those that were kept, together.

    A family that is listed again is judged afresh, beside those that have been kept since.
    """
    terms: dict[str, Floats] = {}
    roots: dict[str, Floats] = {}
    margins: dict[str, float] = {}  # each family's held-out gain, less what it needs, over that
    none = np.empty((len(target), 0))
    for family in families:
        if family.name in margins and family.name not in terms:
            continue
        terms.pop(family.name, None)
        others = np.hstack([none, *terms.values()])
        roots[family.name] = _best_prior(family, others, target)
        tried = family.columns @ roots[family.name]
        margins[family.name] = np.inf
        if family.folds is not None:
            gain = _held_out_gain(np.hstack([others, tried]), others.shape[1], target, family.folds)
            margins[family.name] = (gain - family.needed) / max(family.needed, NEEDED_GAIN)
        if margins[family.name] > 0:
            terms[family.name] = tried
    kept = np.hstack([none, *terms.values()])
    roots = {name: roots[name] for name in terms}
    covariance = np.linalg.inv(kept.T @ kept + np.eye(kept.shape[1]))
    fitted = covariance @ (kept.T @ target)
    parts = np.split(fitted, np.cumsum([root.shape[1] for root in roots.values()]))
    coefficients: dict[str, Floats] = {
        name: min(margins[name], 1) * (root @ part)
        for (name, root), part in zip(roots.items(), parts, strict=False)
    }
    return Fitted(coefficients, roots, covariance)


def variance_over_amplitudes(columns: Floats, target: Floats, amplitudes: Floats, weights: Floats) -> Floats:
    """The posterior variance of `weights` (j, m) @ b, when b's prior rms may be any of the `amplitudes`.

    Where the events say nothing, the larger amplitudes stay possible, and the variance stays large.
    """
    gram = columns.T @ columns
    moment = columns.T @ target
    evidence = _evidence(gram, moment, amplitudes)
    chance = np.exp((evidence - evidence.max()) / 2)
    variances = [
        np.vecdot(weights @ np.linalg.inv(gram + np.eye(len(gram)) / amplitude**2), weights)
        for amplitude in amplitudes
    ]
    return chance @ variances / chance.sum()
