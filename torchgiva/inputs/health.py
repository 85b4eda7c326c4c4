"""Warnings about a recording that does not fit what the user said. They make a GPU wait."""

import torch
from torch import Tensor

from torchgiva.errors import Channel, Doubt
from torchgiva.inputs.cues import Cues
from torchgiva.inputs.localization import Survey, survey
from torchgiva.inputs.measuring import Measured
from torchgiva.inputs.observation import Array, Observation
from torchgiva.signal.channels import Fault, list_faults, measure_faults
from torchgiva.spatial.locate import azimuth_text, is_near
from torchgiva.spatial.polarity import inverted_channels, polarity
from torchgiva.spatial.probe import Probe
from torchgiva.spatial.shape import shape_of, spread_out
from torchgiva.spatial.size import size_problem
from torchgiva.spatial.steering import steering_vectors
from torchgiva.spatial.votes import azimuth_grid

_REACH = 25.0  # degrees by which a given direction may be off
_SUSPECT_RESPONSE = 0.6  # of the best direction's
_UNSUPPORTED_VOTES = 0.12  # of the strongest talker's
_SURVEYED_SECONDS, _SURVEYED_MICS = 30, 4  # with more, a doubt would cost as much as the separation
_QUICK_STRIDE = 3  # of the grid
REMEDIES = {
    "dead": "repair it, or leave it out (--channels) and take it from the array",
    "copy": "record each microphone on a channel of its own, or leave it out (--channels)",
    "clipped": "record at a lower gain, or leave it out (--channels)",
    "inverted": "its polarity is the opposite of the others', so swap its wires or multiply it by −1",
}


def _has_little_support(probe: Probe, array: Array, azimuth: Tensor) -> Tensor:
    """(batch,): a quick look, which leaves few items for the thorough one."""
    grid = azimuth_grid(azimuth.device)[::_QUICK_STRIDE]
    vectors = steering_vectors(array.positions, grid[None], probe.frequencies, speed_of_sound=array.speed_of_sound)
    response = probe.response(vectors)
    response = response - response.mean(1, keepdim=True)
    near = is_near(array.positions, azimuth.float(), _REACH)[:, ::_QUICK_STRIDE]
    return (response * near).amax(1) < _SUSPECT_RESPONSE * response.amax(1)


def talkers_elsewhere(found: Survey, azimuth: Tensor, reach: float = _REACH) -> list[float]:
    """The talkers' azimuths, if clearly none of the given ones (talkers,) is among them. Otherwise none."""
    talkers = found.talkers().azimuth
    if not len(talkers) or found.shape.wideness == 1:  # a wide array hears no plane waves
        return []
    given, strongest = (
        (found.votes * is_near(found.shape, angles[:, None].to(talkers), within)).sum(1).max()
        for angles, within in ((azimuth, reach), (talkers, _REACH))
    )
    is_met = is_near(found.shape, azimuth[None].to(talkers), reach) & is_near(found.shape, talkers[None], 5.0)
    return talkers.tolist() if given < _UNSUPPORTED_VOTES * strongest and not is_met.any() else []


def degrees(angles: list[float]) -> str:
    return ", ".join(map(azimuth_text, angles))


def _problems(
    observed: Observation, cues: Cues, item: int, faults: list[Fault], is_suspect: bool, ref_mic: int | None
) -> list[Doubt]:
    dead = [fault.channel for fault in faults if fault.kind == "dead"]
    if len(dead) == observed.waveform.shape[1]:
        remedy = "check the recording and its channels (--channels)"
        return [Doubt.of("silent", f"every channel is dead, so the outputs are silent: {remedy}")]
    problems = [fault.doubt(f": {REMEDIES[fault.kind]}") for fault in faults]
    if (ref_mic or 0) in dead:
        stand_in = next(channel for channel in range(len(dead) + 1) if channel not in dead)
        outcome = ("as channel ", Channel(stand_in), " hears them") if ref_mic is None else ("silent",)
        cause, remedy = "the reference microphone is dead", "choose another with ref_mic (--ref-mic)"
        problems.append(Doubt.of("dead reference", f"{cause}, so the outputs are ", *outcome, f": {remedy}"))
    if is_suspect and cues.azimuth is not None and not problems:
        shape = observed.array.shape
        mics = sorted(spread_out(shape, 0, _SURVEYED_MICS))
        excerpt = observed.waveform[item, mics, : _SURVEYED_SECONDS * observed.sample_rate]
        fewer = shape_of(torch.tensor([shape.points[mic] for mic in mics], device="cpu"))
        found = survey([excerpt], fewer, observed.sample_rate, observed.array.speed_of_sound)
        reach = _REACH if cues.std is None else min(max(_REACH, 3 * float(cues.std[item].detach().max())), 180)
        if elsewhere := talkers_elsewhere(found, cues.azimuth[item].detach(), reach):
            cause = f"the talkers are heard at {degrees(elsewhere)}, and none at {degrees(cues.azimuth[item].tolist())}"
            remedy = "check the directions, and the channels' order and polarity (torchgiva check)"
            problems.append(Doubt.of("elsewhere", f"{cause}: {remedy}"))
    return problems


def warn_about_recording(
    observed: Observation, cues: Cues, ref_mic: int | None, first_item: int, n_items: int
) -> set[int]:
    """`observed` holds the items from `first_item` of a batch of `n_items`. Returns those of them with a problem."""
    faults, n_mics = measure_faults(observed.waveform, observed.lengths), observed.waveform.shape[1]
    placed = faults.new_zeros(len(faults), n_mics, 2)
    if cues.azimuth is not None:  # otherwise the channels need not be an array's
        probe = observed.probe  # it is kept, so it has to be made with its gradients
        with torch.no_grad():
            is_suspect = _has_little_support(probe, observed.array, cues.azimuth)[:, None, None].expand(-1, n_mics, 1)
            placed = torch.cat([polarity(observed.waveform, observed.sample_rate), is_suspect], 2)
    faulty = set()
    for item, measured in enumerate(torch.cat([faults, placed], 2).float().cpu()):
        found = list_faults(measured[:, : n_mics + 2] > 0)
        found += [Fault("inverted", channel) for channel in inverted_channels(measured[:, -2])]
        for problem in _problems(observed, cues, item, found, bool(measured[0, -1]), ref_mic):
            problem.warn(first_item + item, n_items)
            faulty.add(item)
    return faulty


def warn_about_size(
    array: Array, measured: Measured, elevation: Tensor, faulty: set[int], first_item: int, n_items: int
) -> None:
    """`elevation` (batch, talkers) is that of the given talkers. `faulty` items have a likelier cause."""
    count, like = elevation.shape[1], measured.delays
    facts = like[:, :count], measured.is_clear[:, :count, None].to(like), elevation.detach().to(like).unsqueeze(-1)
    for item, rows in enumerate(torch.cat(facts, 2).cpu().numpy()):
        clear = rows[rows[:, -2] > 0]
        problem = size_problem(array.shape, clear[:, :-2], clear[:, -1], array.speed_of_sound)
        if problem and item not in faulty:
            Doubt.of("size", problem).warn(first_item + item, n_items)
