"""What a simulated device shows of P and Q, which may be late, smoothed, scaled or plain wrong."""

import math
from collections import deque
from dataclasses import dataclass, field

from tiepoint.simulator.physics import Power


@dataclass
class Readout:
    """A device's measuring chain, from the true power to its registers. By default it shows the truth."""

    refreshes_every_s: float = 0
    averages_over_s: float = 0
    gain: float = 1
    """-1 is a swapped direction, 0.5 a wrong transformer ratio, and 0 shorted current transformers."""
    frozen: bool = False
    wild_kw: float | None = None
    """Its next reading, once."""
    _window: deque[tuple[float, Power]] = field(default_factory=deque)
    _held: Power | None = None
    _renewed_at: float = -math.inf

    @property
    def is_sampled(self) -> bool:
        """Whether what it shows depends on the past, so that it must be given the truth as time passes."""
        return bool(self.refreshes_every_s or self.averages_over_s or self.frozen)

    @property
    def held_kw(self) -> float:
        return self._held.kw if self._held else 0

    def sample(self, now: float, true: Power) -> None:
        self._window.append((now, true))
        while self._window[0][0] < now - self.averages_over_s:
            self._window.popleft()
        is_due = now - self._renewed_at >= self.refreshes_every_s and not self.frozen
        if is_due or self._held is None:
            count = len(self._window)
            mean_kw = sum(each.kw for _, each in self._window) / count
            mean_kvar = sum(each.kvar for _, each in self._window) / count
            self._held, self._renewed_at = self._scaled(Power(mean_kw, mean_kvar)), now

    def read(self, true: Power) -> Power:
        if not self.is_sampled:
            self._held = None
        elif self._held is None:
            self._held = self._scaled(true)
        shown = self._held or self._scaled(true)
        wild_kw, self.wild_kw = self.wild_kw, None
        return shown if wild_kw is None else Power(wild_kw, shown.kvar)

    def _scaled(self, power: Power) -> Power:
        return Power(self.gain * power.kw, self.gain * power.kvar)
