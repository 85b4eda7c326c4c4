"""From a network's outputs to the gains that both post-filters apply."""

from typing import Any

Value = Any  # a tensor, or what stands for one in the live kernel


def three_gains(audible: Value, whole: Value, own: Value, others: Value, rest: Value) -> list[Value]:
    """From a network's outputs, the gains on own, others and rest. Zeros nearly pass the linear stage.

    One gate mutes and one passes the microphone, since both have to be exact where a talker is silent or alone.
    """
    audible, whole = (audible + 2).sigmoid(), (whole - 2).sigmoid()
    passed, filtered = audible * whole, audible - audible * whole
    return [passed + filtered * part.clamp(-2, 3) for part in (own + 1, others, rest)]
