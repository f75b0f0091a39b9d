"""Draws the plots of docs/regulator.md from two scenarios: `python -m tests.docs_plots`."""

from pathlib import Path

from tests.devices.story import Story
from tiepoint.simulator.scenarios.timeline import Timeline

DOCS = Path(__file__).parents[1] / "docs"
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 760, 320, 64, 20, 34, 40
BLUE, ORANGE, GREY = "#0b5cad", "#c75b00", "#555"


class Plot:
    """Kilowatts over seconds."""

    def __init__(self, title, seconds, low_kw, high_kw, every_kw):
        self.seconds, self.low_kw, self.high_kw, self.legend_at = seconds, low_kw, high_kw, LEFT
        self.parts = [f"<title>{title}</title>", f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>']
        for kw in range(low_kw, high_kw + 1, every_kw):
            self.parts.append(f'<path d="M{LEFT} {self.y(kw)}H{WIDTH - RIGHT}" stroke="#e3e3e3"/>')
            self.text(LEFT - 6, self.y(kw) + 4, f"{kw:,} kW", "end")
        for second in range(0, seconds + 1, 20):
            self.text(self.x(second), HEIGHT - BOTTOM + 18, f"{second} s", "middle")

    def x(self, second):
        return round(LEFT + (WIDTH - LEFT - RIGHT) * second / self.seconds, 1)

    def y(self, kw):
        return round(HEIGHT - BOTTOM - (HEIGHT - TOP - BOTTOM) * (kw - self.low_kw) / (self.high_kw - self.low_kw), 1)

    def text(self, x, y, words, anchor="start", colour=GREY):
        self.parts.append(f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{words}</text>')

    def line(self, name, points, colour, dashes="none"):
        path = " ".join(f"{self.x(second)},{self.y(kw)}" for second, kw in points if kw <= self.high_kw)
        style = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
        self.parts += [f'<polyline points="{path}" {style}/>', f'<path d="M{self.legend_at} 14h24" {style}/>']
        self.text(self.legend_at + 30, 18, name, colour=colour)
        self.legend_at += 56 + 7 * len(name)

    def note(self, second, kw, words):
        self.parts.append(f'<path d="M{self.x(second)} {self.y(kw) - 12}V{HEIGHT - BOTTOM}" stroke="#aaa"/>')
        self.text(self.x(second) + 4, self.y(kw), words)

    def limit_and_power(self, story):
        frames, timeline = story.frames(0), Timeline(story.run.world)
        self.line("the limit", [(each.at_s, timeline.at(each.at_s).limit_kw) for each in frames], GREY, "5 4")
        self.line("true P at the connection point", [(each.at_s, each.p_kw) for each in frames], BLUE)

    def save(self, name):
        size = f'viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="12"'
        (DOCS / name).write_text(
            "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *self.parts, "</svg>\n"])
        )


def a_step():
    lags = "0 meter:refreshes-every=5", "0 both:dead-time=2", "0 both:slow-ramp=10"
    story = Story(*lags, "0 meter:site-load=300", "20 operator:limit=600", "100 operator:limit=1000", seconds=140)
    plot = Plot("Two steps of the limit", 140, 0, 1600, 400)
    plot.limit_and_power(story)
    plot.save("regulator-step.svg")


def a_meter_fault():
    fault = "50 meter:wrong-ratio=0.5", "110 meter:wrong-ratio=1"
    story = Story("0 meter:site-load=200", "10 operator:limit=800", *fault, seconds=180)
    plot = Plot("A meter that loses half its ratio, and is mended", 180, 0, 1600, 400)
    for (at_s, named), kw in zip(story.meter_faults(), (1150, 1150), strict=True):
        plot.note(at_s, kw, f"distrusted: {named}" if named else "trusted again")
    plot.note(50, 1400, "the fault")
    plot.note(110, 1400, "the repair")
    plot.line("the meter", [(each.at_s, each.meter_kw) for each in story.frames(0)], ORANGE)
    plot.limit_and_power(story)
    plot.save("regulator-meter-fault.svg")


if __name__ == "__main__":
    a_step()
    a_meter_fault()
