"""The live separator: from chunks of a waveform and directions to chunks of each talker."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchgiva.errors import SAMPLE_RATES, InputError, require_choice, require_number
from torchgiva.inputs.observation import Array
from torchgiva.inputs.waveform import Batch, as_angles, as_chunk, warn_about_directions
from torchgiva.live.adaptation import Adaptation
from torchgiva.live.filtering import Filtering, Timing
from torchgiva.live.following import Following
from torchgiva.live.look_ahead import LookAhead
from torchgiva.models import as_source_model
from torchgiva.postfilter.causal import CausalFilter, CausalNetwork, Listener
from torchgiva.postfilter.kernels import choose_causal_filter
from torchgiva.postfilter.offline import PostFilter, limited
from torchgiva.postfilter.weights import shipped
from torchgiva.settings import AUTO, LIVE, LIVE_SETTING_NAMES, Settings, with_settings_described
from torchgiva.signal.stft import inverse_fft, window_of
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.spatial.shape import shape_of, spread_out
from torchgiva.tensors.precision import without_autocast
from torchgiva.tensors.shapes import on_own_device, restore_batch

_FILTERED_MICS = 4  # a few seconds of sound cannot fit more
_HOPS_AT_ONCE = 64
_FOLLOWING_HOPS, _FOLLOWED = 8, 2  # between two looks at the directions, and the talkers unless `n_sources` is set


@dataclass
class _Running:
    """All that a stream remembers."""

    shape: torch.Size  # the caller's leading axes
    doa: Tensor  # (batch, talkers)
    filtering: Filtering
    postfilter: CausalFilter | None
    hindsight: LookAhead | None
    window: Tensor
    waiting: Tensor  # input that does not fill a hop yet
    ready: Tensor  # output that is not due yet
    n_early: int  # samples still to be silenced, because they lie before the stream's start
    overlap: Tensor | None = None  # the last frame's second half
    following: Following | None = None
    unfollowed: Tensor | None = None  # input that the trackers have not heard yet
    recent: Tensor | None = None  # the latest output, to tell who speaks


def _is_auto(doa: Any) -> bool:
    return isinstance(doa, str) and doa.strip().lower() == AUTO


@with_settings_described([name for name in LIVE_SETTING_NAMES if name != "n_iter"], LIVE)
class Stream(nn.Module):
    """Separation while the sound arrives. Output k is the talker at `doa[k]`, `latency` samples late.

    A stream has no gradient, and stays on its first chunk's device.

    Args:
        mics: The array.
        sample_rate: In Hz.
        doa: Azimuths in degrees, as a list or (..., talkers). "auto" finds and follows `n_sources` talkers, or two.
        elevation: Degrees above the x-y plane, for all talkers or each.
        latency_seconds: From 0.032 to 2. From 0.42, a second post-filter looks ahead, which separates better.
        source_model: A name or a module, as for `GuidedIVA`.
        prior_strength: 1/σ². It never fades.
        n_iter: Iterations of each round. Default: 2.
        **settings: Any of the settings below.
        <settings>

    Raises:
        InputError: If a setting is unknown or out of range.

    Examples:
        >>> live = tg.Stream(tg.MicArray.linear(2, 0.2), 16000, doa=[45, 135])
        >>> live(torch.randn(2, 320)).shape, live.latency
        (torch.Size([2, 320]), 512)
    """

    def __init__(
        self,
        mics: MicArray,
        sample_rate: int = 16_000,
        doa: Any = None,
        *,
        elevation: Any = 0.0,
        latency_seconds: float = 0.032,
        source_model: str | nn.Module = "band",
        prior_strength: float = 0.015,
        **settings: Any,
    ) -> None:
        super().__init__()
        for name in settings:
            require_choice("stream setting", name, LIVE_SETTING_NAMES)
        self.mics, self.settings = as_array(mics), Settings.from_keywords(LIVE | settings)
        require_choice("update", self.settings.update, ("ip", "iss", "ip2"))
        require_number("ref_mic", self.settings.ref_mic or 0, 0, len(self.mics) - 1)
        require_number("n_sources", self.settings.n_sources or 1, 1, len(self.mics))
        self.sample_rate: int = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        self.source_model = as_source_model(source_model)
        self.prior_strength: float = require_number("prior_strength", prior_strength, 0, 1e6)
        is_filtered = self.settings.postfilter == "neural" or (
            self.settings.postfilter == "auto" and isinstance(source_model, str)
        )
        seconds = require_number("latency_seconds", latency_seconds, 0.032, 2)
        self._timing = Timing.of(self.sample_rate, seconds, is_filtered)
        self.postfilter = (
            CausalNetwork(shipped(self.settings.method.causal_weights), learn=False) if is_filtered else None
        )
        self.hindsight = PostFilter(self.settings) if self._timing.hindsight else None
        self._doa, self._elevation = doa, elevation
        self._running: _Running | None = None

    @property
    def latency(self) -> int:
        """In samples."""
        return self._timing.lag + self._timing.hindsight

    @property
    def hop(self) -> int:
        """Samples from one frame to the next. Chunks of a multiple of it take the steadiest time."""
        return self._timing.hop

    @property
    def directions(self) -> Tensor | None:
        """The azimuths in use, (..., talkers). NaN marks an unused output. None before the first chunk."""
        now = self._running
        if now is None:
            return None
        return restore_batch(now.doa.clone() if now.following is None else now.following.azimuths(now.doa), now.shape)

    @property
    def speaking(self) -> Tensor | None:
        """With doa="auto", who speaks in the latest output: boolean (..., talkers). Otherwise None."""
        now = self._running
        if now is None or now.following is None or now.recent is None:
            return None
        heard = now.filtering.history[..., -now.recent.shape[-1] - self._timing.lag : -self._timing.lag]
        return restore_batch(now.following.speaking(now.recent, heard), now.shape)

    @on_own_device
    def forward(self, chunk: Tensor, doa: Any = None) -> Tensor:
        """Take the next chunk.

        Args:
            chunk: (..., mics, n), for any n.
            doa: Azimuths in degrees that steer from now on.

        Returns:
            (..., talkers, n).

        Raises:
            InputError: If the chunk holds NaN, or its batch shape or device is not the first chunk's. Such a chunk
                changes nothing: to stay in time, pass zeros in its place.

        Examples:
            >>> live = tg.Stream(tg.MicArray.linear(2, 0.2), doa=[45, 135])
            >>> _ = live(torch.randn(2, 100), doa=[50, 135])
            >>> live.directions.tolist()
            [50.0, 135.0]
        """
        batch, now = as_chunk(chunk, len(self.mics)), self._running
        if now is not None and (batch.shape, batch.waveform.device) != (now.shape, now.waiting.device):
            raise InputError(
                f"this chunk has the batch shape {tuple(batch.shape)} on {batch.waveform.device}, but the stream began "
                f"with {tuple(now.shape)} on {now.waiting.device}: keep both, or flush first"
            )
        with torch.inference_mode(), without_autocast(batch.waveform.device):
            if now is None:
                now = self._running = self._start(batch, self._doa if doa is None else doa)
            elif doa is not None and (now.following is not None or isinstance(doa, str)):
                if now.following is None or not _is_auto(doa):
                    raise InputError("a stream cannot change between given and found directions: flush first")
            elif doa is not None:
                now.doa = self._directions(batch, doa)
            if doa is not None:
                self._doa = doa if now.following is not None else restore_batch(now.doa, now.shape)
            talkers = self._advance(now, batch.waveform.to(now.waiting.dtype))
        return restore_batch(talkers, now.shape).clone()

    def flush(self) -> Tensor:
        """End the stream. The next chunk begins a new one.

        Returns:
            The last `latency` samples, (..., talkers, latency).

        Examples:
            >>> tg.Stream(tg.MicArray.linear(2, 0.2), doa=[45, 135]).flush().shape
            torch.Size([2, 512])
        """
        now = self._running
        rest = self(
            torch.zeros(len(self.mics), self.latency)
            if now is None
            else now.waiting.new_zeros(*now.shape, len(self.mics), self.latency)
        )
        self._running = None
        return rest

    def _directions(self, batch: Batch, doa: Any) -> Tensor:
        if doa is None:
            raise InputError("a stream needs the talkers' directions: pass doa, or doa='auto' to find them")
        azimuth, n_mics, now = as_angles(doa, "doa", batch, True), len(self.mics), self._running
        count = azimuth.shape[1]
        if count > n_mics:
            raise InputError(f"more directions ({count}) than microphones ({n_mics}): a stream takes at most {n_mics}")
        if count != (self.settings.n_sources or count):
            raise InputError(f"{count} directions but n_sources={self.settings.n_sources}: leave n_sources out")
        if now is not None and count != now.doa.shape[1]:
            raise InputError(
                f"{count} directions for a stream of {now.doa.shape[1]} talkers: keep their number, or flush first"
            )
        return azimuth.to(batch.waveform if now is None else now.doa, copy=True)

    def _start(self, batch: Batch, given: Any) -> _Running:
        timing, settings, positions, following = self._timing, self.settings, self.mics.positions.detach(), None
        if _is_auto(given):
            sizes = _FOLLOWING_HOPS * timing.hop, len(batch.waveform), settings.n_sources or _FOLLOWED
            following = Following(shape_of(positions), self.sample_rate, settings.speed_of_sound, *sizes)
        doa = self._directions(batch, given) if following is None else following.stand_ins(batch.waveform)
        n_items, count = doa.shape
        elevation = as_angles(self._elevation, "elevation", batch, True, count).to(doa)
        if following is None:
            warn_about_directions(shape_of(positions), doa, elevation)
        channels = spread_out(shape_of(positions), settings.ref_mic or 0, max(_FILTERED_MICS, count + 1))
        whole, part = (
            Array(points.to(doa), shape_of(points), settings.speed_of_sound)
            for points in (positions, positions[channels])
        )
        schedule = [(self.source_model, self.prior_strength)] * settings.n_iter
        adaptation = Adaptation(part, self.sample_rate, timing.stft, settings, schedule, doa, elevation)
        hertz = torch.arange(timing.hop + 1).to(doa) * (self.sample_rate / (2 * timing.hop))
        kind = CausalFilter if self.postfilter is None else choose_causal_filter(settings.backend, doa)
        later = (whole, self.sample_rate, timing.hop, elevation, settings.max_attenuation)
        return _Running(
            batch.shape,
            doa,
            Filtering(timing, adaptation, channels, len(positions)),
            None if self.postfilter is None else kind(self.postfilter, Listener(whole, hertz, elevation)),
            None if self.hindsight is None else LookAhead(self.hindsight, *later),
            window_of(doa, "sine", 2 * timing.hop),
            waiting=doa.new_zeros(n_items, len(positions), 0),
            ready=doa.new_zeros(n_items, count, timing.hop),
            n_early=self.latency,
            following=following,
            unfollowed=doa.new_zeros(n_items, len(positions), 0),
            recent=doa.new_zeros(n_items, count, _FOLLOWING_HOPS * timing.hop),
        )

    def _advance(self, now: _Running, samples: Tensor) -> Tensor:
        hop, n_samples = self._timing.hop, samples.shape[-1]
        waiting = torch.cat([now.waiting, samples], -1)
        whole, most = waiting.shape[-1] // hop * hop, _HOPS_AT_ONCE * hop
        run = self._run if now.following is None else self._follow
        pieces = [run(now, waiting[..., first : min(first + most, whole)]) for first in range(0, whole, most)]
        ready = torch.cat([now.ready, *pieces], -1)
        if now.n_early:
            ready[..., : now.n_early], now.n_early = 0, max(0, now.n_early - n_samples)
        now.waiting, now.ready = waiting[..., whole:], ready[..., n_samples:]
        return ready[..., :n_samples]

    def _follow(self, now: _Running, hops: Tensor) -> Tensor:
        """`_run`, with new directions after each of the trackers' steps."""
        following, pieces = now.following, []
        assert following is not None and now.unfollowed is not None and now.recent is not None
        while hops.shape[-1]:
            piece, hops = hops.tensor_split([following.step - now.unfollowed.shape[-1]], -1)
            pieces.append(self._run(now, piece) * ~following.azimuths(now.doa).isnan().unsqueeze(-1))
            now.unfollowed = torch.cat([now.unfollowed, piece], -1)
            now.recent = torch.cat([now.recent[..., piece.shape[-1] :], pieces[-1]], -1)
            if now.unfollowed.shape[-1] == following.step:
                arrivals, now.unfollowed = following.hear(now.unfollowed), now.unfollowed[..., :0]
                now.doa = following.stand_ins(now.doa)
                for item in (item for item, output in enumerate(arrivals) if output is not None):
                    now.filtering.adaptation.heard_at[item] = now.doa[item]  # they were there before they were found
        return torch.cat(pieces, -1)

    def _run(self, now: _Running, hops: Tensor) -> Tensor:
        """The stages, on whole hops."""
        hop, limit = self._timing.hop, self.settings.max_attenuation
        heard, reference = now.filtering(hops, now.doa)
        frames = heard.mul_(now.window).narrow(1, hops.shape[1], now.doa.shape[1])
        if now.postfilter is not None:
            spectra = now.postfilter(torch.fft.rfft(heard), reference, now.doa)
            frames = limited(inverse_fft(spectra, 2 * hop), frames, limit)
        frames = frames if now.hindsight is None else torch.cat([frames, heard], 1)
        first, second = (frames * now.window).chunk(2, -1)
        before = torch.zeros_like(second[:, :, :1]) if now.overlap is None else now.overlap
        summed, now.overlap = (first + torch.cat([before, second[:, :, :-1]], 2)).flatten(2), second[:, :, -1:]
        return summed if now.hindsight is None else now.hindsight(summed, reference, now.doa)
