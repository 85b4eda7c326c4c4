"""Modules that an earlier release had elsewhere. Its pickles, and programs that imported them, still find them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES: dict[str, tuple[str, ...]] = {
    "backends.cpu.live": ("postfilter.kernels.live",),
    "backends.cpu.live_operator": ("postfilter.kernels.live_operator",),
    "backends.cpu.parts": ("postfilter.kernels.band_sums",),
    "dataset.running.separator_spec": ("meeting.separator_spec",),
    "diarization.judges": ("diarization.classifiers",),
    "diarization.turns": ("diarization.diarizer", "meeting.in_memory"),
    "meeting.presence": ("inputs.presence",),
    "saved": ("export.saved",),
    "scoring": ("signal.scoring",),
    "signal.bands": ("postfilter.bands",),
    "signal.causal_network": ("postfilter.causal_network",),
    "signal.formulas": ("postfilter.features", "postfilter.gains"),
    "signal.layers": ("postfilter.layers",),
    "signal.parts": ("postfilter.parts",),
    "stages": (),
    "stages.beam": ("linear.beam",),
    "stages.blocks": ("blocks",),
    "stages.crowd": ("linear.crowd",),
    "stages.cues": ("inputs.cues",),
    "stages.dereverb": ("linear.dereverb",),
    "stages.diagnosis": ("inputs.diagnosis",),
    "stages.guidance": ("linear.guidance",),
    "stages.health": ("inputs.health",),
    "stages.heard": ("inputs.observation",),
    "stages.inputs": ("inputs.waveform",),
    "stages.linear": ("linear.demixing",),
    "stages.live": (),
    "stages.live.adaptation": ("live.adaptation",),
    "stages.live.filtering": ("live.filtering",),
    "stages.live.following": ("live.following",),
    "stages.live.hindsight": ("live.look_ahead",),
    "stages.localization": ("inputs.localization",),
    "stages.postfilter": (),
    "stages.postfilter.bands": ("postfilter.bands",),
    "stages.postfilter.causal": ("postfilter.causal",),
    "stages.postfilter.choice": ("postfilter.kernels",),
    "stages.postfilter.evidence": ("postfilter.evidence",),
    "stages.postfilter.fused": ("postfilter.kernels.live_filter",),
    "stages.postfilter.network": ("postfilter.network",),
    "stages.postfilter.offline": ("postfilter.offline",),
    "stages.postfilter.weights": ("postfilter.weights",),
    "stages.prior": ("linear.prior",),
    "stages.refit": ("postfilter.refit",),
    "stages.schedule": ("linear.schedule",),
    "stages.subspace": ("linear.subspace",),
    "stages.tracing": ("export.tracing",),
    "stages.wide_pair": ("linear.wide_pair",),
    "tensors.algebra": ("matrices.algebra",),
    "tensors.lanes": ("matrices.lanes",),
    "tensors.threads": ("machine.threads",),
    "timing": ("cli.timing",),
}
_OLD_NAMES = {"Observation": "Heard", "LookAhead": "Hindsight", "LOOK_AHEAD_HOPS": "HINDSIGHT_HOPS"}


class _Forwarder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != "torchgiva" or path not in _HOMES:
            return None
        return ModuleSpec(name, self, is_package=not _HOMES[path])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__.partition(".")[2]]:
            for name, value in vars(import_module(f"torchgiva.{home}")).items():
                if not name.startswith("__"):
                    vars(module).update({name: value, _OLD_NAMES.get(name, name): value})


def forward_old_imports() -> None:
    sys.meta_path.append(_Forwarder())  # type: ignore[arg-type]
