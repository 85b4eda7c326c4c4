"""Update rules. Each maps rows (batch, outputs, M, bins), their weighted covariances and a penalty to new rows."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchgiva.errors import require_choice
from torchgiva.matrices.algebra import Algebra
from torchgiva.priors.penalty import Penalty
from torchgiva.updates.gradient import natural_gradient
from torchgiva.updates.ip import iterative_projection
from torchgiva.updates.ip2 import pairwise_projection
from torchgiva.updates.iss import source_steering

UpdateRule = Callable[[Tensor, Tensor, Penalty | None], Tensor]

UPDATE_RULES: dict[str, UpdateRule] = {
    "ip": iterative_projection,
    "iss": source_steering,
    "ip2": pairwise_projection,
    "gradient": natural_gradient,
}


def as_update_rule(update: str | UpdateRule) -> UpdateRule:
    if callable(update):
        return update
    require_choice("update", update, UPDATE_RULES)
    return UPDATE_RULES[update]


def on_algebra(rule: UpdateRule, algebra: Algebra) -> UpdateRule:
    """The rule on a back end's algebra, if it is one of those that take it."""
    takers: tuple[Callable[..., Tensor], ...] = (source_steering, pairwise_projection)
    return next((partial(taker, algebra=algebra) for taker in takers if taker is rule), rule)
