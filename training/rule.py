"""Training the noise rule on what the solvers truly gain."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import torchdeblur as td
from torchdeblur._utils.checks import positive
from torchdeblur._utils.errors import InputError
from torchdeblur.noise.advice import Prediction, advise, gain_at
from torchdeblur.noise.bands import SPECTRAL_FEATURES
from torchdeblur.noise.choices import CAUSES, EXCESS
from torchdeblur.noise.features import Evidence
from torchdeblur.noise.perceptron import outputs
from torchdeblur.noise.rule import predict, predict_decoding

from .rule_data import Lessons
from .tasks import Task

# A loss counts as such beyond this many dB, and a regret no further than the second figure.
_TOLERANCE, _MOST_REGRET = 0.2, 30.0
# On clean data the solver's own noise level is favoured by this many dB over the best choice, so that the
# rule leaves it exactly as it is. It is unless that best is better by more than the second figure.
_LOYALTY, _MUCH_BETTER = 1.0, 1.5
# A search has succeeded if its result gains this many dB as it is.
_SUCCESS = 1.0
# Clean data are commoner in use than among the cases, and count this many times.
_CLEAN_WEIGHT = 2.0
# The quick network's regret for any excess on clean data, and the most for any choice on flawed data.
_INFIDELITY, _QUICK_REGRET = 20.0, 10.0
# A choice that does nothing, or no more than another, is favoured or passed over by this much.
_SIMPLER, _DUPLICATE = 0.15, 3.0
# The regret in dB at which a choice is e times less likely in the soft labels.
_SOFTNESS = 0.5
# Linear light counts as gaining or losing no more than this many dB.
_MOST_DECODING = 4.0
# Few cases in a batch say what it gains, so the network for that learns this many times as fast.
_DECODING_RATE = 8.0
# Standardised features count as varying by at least this much in every direction.
_LEAST_VARIANCE = 0.02
# Gains are predicted within this range.
_GAINS = (-10.0, 25.0)


class RuleFit(Task):
    """Train a `td.noise.NoiseRule` on `RuleData`. The score is its mean gain, with losses weighed by `risk`.

    Args:
        rule: The rule; by default a new one.
        learning_rate: It falls linearly to zero after a short rise.
        risk: How many times as much a dB that is lost counts as one that is gained.
        dropout: The fraction of the hidden units that each step leaves out.
        weight_decay: AdamW's.

    Shape:
        It trains on each case's features, and on its gain at every choice.

    Examples:
        >>> RuleFit().product.members
        4
    """

    def __init__(
        self,
        rule: nn.Module | None = None,
        learning_rate: float = 0.005,
        *,
        risk: float = 5.0,
        dropout: float = 0.05,
        weight_decay: float = 0.15,
    ) -> None:
        super().__init__(learning_rate)
        self.risk, self.dropout = positive("risk", risk), positive("dropout", dropout, or_zero=True)
        self.weight_decay = positive("weight_decay", weight_decay, or_zero=True)
        self.start_from(td.noise.NoiseRule() if rule is None else rule)

    @property
    def product(self) -> nn.Module:
        return self.rule

    def start_from(self, module: nn.Module) -> None:
        if not isinstance(module, td.noise.NoiseRule):
            raise InputError(f"this task trains a NoiseRule, got a {type(module).__name__}")
        self.rule = module

    def setup(self, stage: str) -> None:
        self.standardise(self.trainer.datamodule.training.features)  # type: ignore[attr-defined]

    def standardise(self, features: Tensor) -> None:
        """Give a new rule the means of the features, and how they vary."""
        deviation, mean = torch.std_mean(features, 0)
        rule = self.rule
        read = (slice(None), slice(SPECTRAL_FEATURES), slice(-len(rule.decoding.centre), None))
        for part, own in zip((rule.full, rule.quick, rule.decoding), read, strict=True):
            if not part.centre.any():
                part.centre.copy_(mean[own])
                part.spread.copy_(deviation[own] + 0.01)
        if not rule.whitening.any():
            scores = (features - mean) / (deviation + 0.01)
            variances, axes = torch.linalg.eigh(scores.T @ scores / len(scores))
            rule.typical.copy_(mean)
            rule.whitening.copy_(axes * (variances + _LEAST_VARIANCE).rsqrt() / (deviation[:, None] + 0.01))

    def optimiser(self) -> torch.optim.Optimizer:
        rule, faster = self.rule, _DECODING_RATE * self.learning_rate
        groups: Any = [
            {"params": [*rule.full.parameters(), *rule.quick.parameters()]},
            {"params": rule.decoding.parameters(), "lr": faster, "weight_decay": 0},
        ]
        return torch.optim.AdamW(groups, self.learning_rate, weight_decay=self.weight_decay)

    def loss(self, batch: Any) -> Tensor:
        features, family, gains, causes, advantage, decoding = batch
        full = Prediction.of(outputs(self.rule.full.weights(features), features, family, self.dropout))
        quick = outputs(
            self.rule.quick.weights(features), features[:, :SPECTRAL_FEATURES], family, self.dropout
        )
        # A PSF that was found is as good as a given one if the search has succeeded.
        found = features[:, -1] > 0
        clean = causes[:, list(CAUSES).index("none")] & (~found | (gains[:, 0, 0] > _SUCCESS))
        utility = self._utility(gains) - _DUPLICATE * functional.pad(
            gains[:, 1:] == gains[:, :1], (0, 0, 1, 0)
        )
        whole = _regret(utility[..., 0], clean)
        utility = torch.cat([utility[..., :-1], utility[..., -1:] + _SIMPLER * ~clean[:, None, None]], 2)
        # Masks help if they hide a true flaw at no cost. On a clean case they do not, whatever chance they
        # gain.
        helps = causes[:, list(CAUSES).index("foreign")] & (advantage > -_TOLERANCE)
        # The quick network has less to go on, and must not harm clean data to insure against flaws.
        raised = torch.arange(len(EXCESS), device=whole.device) > 0
        cautious = torch.where(clean[:, None], _INFIDELITY * raised, whole.clamp_max(_QUICK_REGRET))
        weight = torch.where(clean, _CLEAN_WEIGHT, 1)
        entropy = functional.binary_cross_entropy_with_logits
        masking = entropy(full.masking[..., 0], helps.float().expand(len(full.masking), -1), reduction="none")
        wanted = decoding.nan_to_num(0).clamp(-_MOST_DECODING, _MOST_DECODING)
        missed = (predict_decoding(features, self.rule) - wanted).square()
        return (
            (weight * _choosing(full.choice, _regret(utility.flatten(1), clean))).mean()
            + (weight * _choosing(full.rung, whole)).mean() / 3
            + (_choosing(quick.log_softmax(2), cautious) * ~found).mean()
            + 2 * functional.smooth_l1_loss(full.gains, gains.flatten(1).clamp(*_GAINS).expand_as(full.gains))
            + 3 * entropy(full.causes, causes.float().expand_as(full.causes))
            + 5 * (masking * (1 + advantage.abs().clamp_max(6) / 2).nan_to_num(0)).mean()
            + (missed * decoding.isfinite()).mean()
        )

    def assess(self, batch: Any) -> tuple[Any, Tensor]:
        return None, self._utility(self.gained(batch))

    def gained(self, batch: Lessons) -> Tensor:
        """What each case truly gains by the rule's advice."""
        ones = torch.ones_like(batch.advantage)
        advice = advise(
            predict(batch.features, batch.family, self.rule), Evidence(batch.features, ones, ones, ones)
        )
        return gain_at(batch.gains, advice.excess.clamp_max(EXCESS[-1]), advice.strength)

    def _utility(self, gains: Tensor) -> Tensor:
        return gains + (self.risk - 1) * (gains + _TOLERANCE).clamp_max(0)


def _regret(utility: Tensor, clean: Tensor) -> Tensor:
    """What each choice falls short of the best by. The first is the solver's own noise level, in full."""
    best, first = utility.amax(1), utility[:, 0]
    loyal = torch.maximum(first, torch.minimum(best, first + _MUCH_BETTER)) + _LOYALTY
    utility = torch.cat(
        [torch.where(clean & (first > 0), loyal, first + _SIMPLER)[:, None], utility[:, 1:]], 1
    )
    return (utility.amax(1, keepdim=True) - utility).clamp_max(_MOST_REGRET)


def _choosing(log_probabilities: Tensor, regret: Tensor) -> Tensor:
    """The expected regret, and a cross-entropy that keeps a gradient for choices that seem unlikely."""
    labels = (-regret / _SOFTNESS).softmax(1)
    return (log_probabilities.exp() * regret - labels * log_probabilities / 2).sum(-1)
