"""Telling the user how a run is going."""

import sys
import time

from tqdm import tqdm

from torchgiva.errors import printable

_PLAIN_INTERVAL = 10.0  # seconds between lines, when there is no terminal


class Console:
    """A bar on a terminal and plain lines elsewhere, both on standard error."""

    def __init__(self, total: int, visible: bool) -> None:
        self.total, self.visible = total, visible
        self.done = self.skipped = self.failed = self.blind = 0
        self.audio_seconds = 0.0
        self._started = self._last_line = time.monotonic()
        self._bar = None
        if visible and sys.stderr.isatty():
            self._bar = tqdm(total=total, bar_format="{percentage:3.0f}%|{bar:20}| {desc}", dynamic_ncols=True)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def status(self) -> str:
        seen = self.done + self.skipped + self.failed
        text = f"{seen}/{self.total} items, {self.failed} failed"
        if self.audio_seconds:
            left = tqdm.format_interval(self.elapsed / self.done * (self.total - seen))
            text += f", real-time factor {self.elapsed / self.audio_seconds:.3g}, {left} left"
        return text

    def say(self, message: str) -> None:
        if self.visible:
            tqdm.write(printable(message), file=sys.stderr)

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.set_description_str(self.status(), refresh=False)
            self._bar.update()
        elif time.monotonic() - self._last_line > _PLAIN_INTERVAL:
            self._last_line = time.monotonic()
            self.say(self.status())

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        else:
            self.say(self.status())
