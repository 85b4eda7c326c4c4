"""Common arrays: their microphones in metres, and the channels that hold them in the device's recordings."""

_RESPEAKER_CHANNELS = (1, 2, 3, 4)  # of six: 0 is the device's own processed signal, and 5 what it plays
_UMA_HALF = [(x, y) for y in (-0.063, -0.021, 0.021, 0.063) for x in (0.021, 0.063)]
_TUMBLER_HALF = [(0.0126, 0.0305), (0.0305, 0.0126), (0.0305, -0.0126), (0.0126, -0.0305)]
_TUMBLER_RING = _TUMBLER_HALF + [(-x, -y) for x, y in _TUMBLER_HALF]

DEVICES: dict[str, tuple[list[tuple[float, ...]], tuple[int, ...] | None]] = {
    "respeaker-usb": ([(-0.032, 0), (0, -0.032), (0.032, 0), (0, 0.032)], _RESPEAKER_CHANNELS),  # ODAS's axes
    "respeaker-square": (
        [(0.02285 * x, 0.02285 * y) for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))],
        _RESPEAKER_CHANNELS,
    ),
    "uma-16": ([*_UMA_HALF, *((x - 0.084, -y) for x, y in _UMA_HALF)], None),
    "tumbler": ([(x, y, z) for z in (-0.0233, 0.0233) for x, y in _TUMBLER_RING], None),
}
ALIASES = {
    "respeaker": "respeaker-usb",
    "respeaker-usb-4-mic-array": "respeaker-usb",
    "uma16": "uma-16",
    "minidsp-uma-16": "uma-16",
}
