"""Common arrays: their microphones in metres, and the channels that hold them in the device's recordings."""

from typing import NamedTuple


class Device(NamedTuple):
    positions: list[tuple[float, ...]]
    channels: tuple[int, ...] | None  # of the microphones, unless they are the first
    n_channels: int  # that it records. A file may also hold the microphones alone.


_RESPEAKER_CHANNELS = (1, 2, 3, 4)  # 0 is the device's own processed signal, and 5 what it plays
_UMA_HALF = [(x, y) for y in (-0.063, -0.021, 0.021, 0.063) for x in (0.021, 0.063)]
_TUMBLER_HALF = [(0.0126, 0.0305), (0.0305, 0.0126), (0.0305, -0.0126), (0.0126, -0.0305)]
_TUMBLER_RING = _TUMBLER_HALF + [(-x, -y) for x, y in _TUMBLER_HALF]

DEVICES = {
    "respeaker-usb": Device([(-0.032, 0), (0, -0.032), (0.032, 0), (0, 0.032)], _RESPEAKER_CHANNELS, 6),  # ODAS's axes
    "respeaker-square": Device(
        [(0.02285 * x, 0.02285 * y) for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))], _RESPEAKER_CHANNELS, 6
    ),
    "respeaker-xvf3800": Device(  # 0 and 1 are processed
        [(0.033 * x, 0.033 * y) for x, y in ((1, -1), (1, 1), (-1, 1), (-1, -1))], (2, 3, 4, 5), 6
    ),
    "uma-16": Device([*_UMA_HALF, *((x - 0.084, -y) for x, y in _UMA_HALF)], None, 16),
    "tumbler": Device(  # the last two are what it plays
        [(x, y, z) for z in (-0.0233, 0.0233) for x, y in _TUMBLER_RING], None, 18
    ),
}
ALIASES = {
    "respeaker": "respeaker-usb",
    "respeaker-usb-4-mic-array": "respeaker-usb",
    "xvf3800": "respeaker-xvf3800",
    "uma16": "uma-16",
    "minidsp-uma-16": "uma-16",
}
