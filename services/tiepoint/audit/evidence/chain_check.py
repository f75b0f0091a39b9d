"""Follows one chain from a known head, and holds it against the heads that the checkpoints sign."""

import math
from collections import deque
from collections.abc import AsyncIterator, Callable
from hashlib import sha256

from tiepoint.audit.evidence.chain import Head, Row


class ChainCheck:
    """It goes on after damage, from the hash that the record states, so that all of it is found."""

    def __init__(
        self, noun: str, start: Head, marks: AsyncIterator[list[Head]], damaged: Callable[[str], None]
    ) -> None:
        """`marks` are the signed heads after `start`, and `damaged` is told what is wrong."""
        self._noun, self.head, self._later_marks, self._damaged = noun, start, marks, damaged
        self._marks: deque[Head] = deque()
        self._due = math.inf
        """The position of the next mark."""
        self._signed_n, self._is_broken = start.n, False

    async def open(self) -> None:
        while not self._marks and (batch := await anext(self._later_marks, None)) is not None:
            self._marks.extend(batch)
        self._due = self._marks[0].n if self._marks else math.inf

    async def follow(self, rows: list[Row]) -> None:
        last, digest = self.head
        for n, body, stated in rows:
            digest = sha256(digest + body).digest()
            if digest != stated or n != last + 1:
                self._damaged(self._break(last + 1, n))
                digest, self._is_broken = stated, True
            last = n
            if n >= self._due:
                await self._compare(Head(n, digest))
        self.head = Head(last, digest)

    async def pass_over(self, head: Head) -> None:
        """The rows up to this head are vouched for, so only a mark at their end is compared."""
        while self._due < head.n:
            self._signed_n = self._marks.popleft().n
            await self.open()
        await self._compare(head)
        self.head = head

    async def close(self, *, must_be_signed: bool) -> int:
        """Returns how many rows at the end are under no signature."""
        noun, last = self._noun, self.head.n
        if self._marks:
            later = [mark async for batch in self._later_marks for mark in batch]
            self._damaged(f"{noun}s {last + 1} to {max(*self._marks, *later, self.head).n} are cut off")
        elif last > self._signed_n and must_be_signed:
            self._damaged(f"{noun}s {self._signed_n + 1} to {last} are under no signature")
        return max(0, last - self._signed_n)

    async def _compare(self, head: Head) -> None:
        while self._due <= head.n:
            mark = self._marks.popleft()
            if head != mark and not self._is_broken:
                self._damaged(f"{self._noun}s {self._signed_n + 1} to {mark.n} are not those that were signed")
                self._is_broken = True
            self._signed_n = mark.n
            await self.open()

    def _break(self, expected: int, found: int) -> str:
        if found == expected:
            return f"{self._noun} {found} was changed"
        return f"{self._noun} {expected} is missing or out of place: {found} stands there"
