"""Shows training: as bars in a notebook, as one line on a terminal, and otherwise as a line now and then."""

import html
import sys
import time
from typing import Any

_MOST_BARS = 8


class Progress:
    def __init__(self) -> None:
        ipython = sys.modules.get("IPython")
        self._in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
        self._on_terminal = not self._in_notebook and sys.stderr is not None and sys.stderr.isatty()
        self._runs: dict[str, tuple[int, int, float]] = {}
        self._shown_at = float("-inf")
        self._display: Any = None
        self._width = 0

    def update(self, name: str, step: int, steps: int, loss: float) -> None:
        self._runs[name] = (step, steps, loss)
        is_live = self._in_notebook or self._on_terminal
        if time.monotonic() - self._shown_at < (0.2 if is_live else 10) and not (is_live and step == steps):
            return
        self._shown_at = time.monotonic()
        if self._in_notebook:
            self._show_bars()
        elif self._on_terminal:
            line = self._line(name)
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)
        else:
            print(self._line(name), file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Takes a terminal's line away, so that other text can be printed."""
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    def _line(self, name: str) -> str:
        step, steps, loss = self._runs[name]
        return f"{name if name.isprintable() else ascii(name)}: step {step}/{steps}, loss {loss:.4f}"

    def _show_bars(self) -> None:
        from IPython.display import HTML, display

        bars = "".join(
            f'<div><progress value="{step}" max="{steps}"></progress> {html.escape(self._line(name))}</div>'
            for name, (step, steps, _) in list(self._runs.items())[-_MOST_BARS:]
        )
        if self._display is None:
            self._display = display(HTML(bars), display_id=True)
        else:
            self._display.update(HTML(bars))
