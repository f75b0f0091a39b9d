class Bars:
    """Figures that must not exceed their bars."""

    def __init__(self, title):
        print(f"\n{title}", flush=True)
        self.missed = False

    def note(self, what, figure):
        print(f"  {what:<66}{figure:>14}", flush=True)

    def at_most(self, what, figure, bar, unit=""):
        self.missed |= figure > bar
        print(
            f"  {what:<66}{f'{figure:.2f}{unit}':>14}  {'MISSES' if figure > bar else 'meets'} {bar:g}{unit}",
            flush=True,
        )
