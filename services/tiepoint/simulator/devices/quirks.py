"""The habits of one simulated device that show only on the wire. They can be changed while it runs."""

from dataclasses import dataclass


@dataclass
class Quirks:
    """The ways in which one device departs from its data sheet. By default it has none."""

    silent: bool = False
    answers_after_s: float = 0
    all_ones: bool = False
    """Every register reads 0xFFFF, as in a reboot."""
    asleep: bool = False
    """Its measurements read "not implemented"."""
    blank_while_stopped: bool = False
    """They do so whenever it is stopped, and at night."""
    shifting_scale: bool = False
    """The scale factor of P changes with every request."""
    swapped_words: bool = False
    """Its word order is not that of its model."""
    only_function_6: bool = False
    flash_writes: int | None = None
    """How many more writes it takes before it is worn out."""
    welded_contactor: bool = False
    """A load stays on, whatever its relay reads."""

    # Of an inverter's controls
    needs_enabling_again: bool = False
    """A new percentage counts only once the limit is enabled again."""
    ignores_enable: bool = False
    """The percentage counts whether or not the limit is enabled."""
    reverts_after_s: float = 0
    """It drops a limit that is not written again in time."""
    hides_its_timer: bool = False
    reads_back_after_s: float = 0
    """They show what they held this long ago. With infinity, they never show a write."""
    unreadable_controls: bool = False
    floor_percent: float = 0
    """A lower limit is stored as this."""
    refuses_under_percent: float = 0
    step_percent: float = 0
    """A limit is stored as the nearest multiple of this."""

    def as_stored(self, percent: float) -> float:
        if self.step_percent:
            percent = round(percent / self.step_percent) * self.step_percent
        return max(percent, self.floor_percent)
