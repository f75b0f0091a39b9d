"""Prints the public surface of the code, one fact a line."""

from tests.compatibility.surface import surface

for fact in surface():
    print(fact)
