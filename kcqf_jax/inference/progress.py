"""A progress bar for each stage of the work, or none."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from .._support.checks import import_extra

T = TypeVar("T")
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class Progress(NamedTuple):
    is_shown: bool

    @contextlib.contextmanager
    def of(self, stage: str) -> Iterator[Callable[[float], object]]:
        """Gives a function that takes the share of the stage that is done."""
        if not self.is_shown:
            yield lambda share: None
            return
        with import_extra("tqdm.auto", "infer").tqdm(total=100, desc=stage, leave=False, bar_format=_FORMAT) as bar:
            yield lambda share: bar.update(round(100 * share) - bar.n)

    def over(self, stage: str, items: Sequence[T]) -> Iterator[T]:
        with self.of(stage) as report:
            for done, item in enumerate(items, 1):
                yield item
                report(done / len(items))
