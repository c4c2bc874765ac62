"""The bar for reading a file, shown on a terminal once that has proved long."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from bilevel_dsl.solving.watching import BAR_DELAY


@contextmanager
def reading_bar() -> Iterator[Callable[[float], None]]:
    layout = "reading {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, delay=BAR_DELAY, leave=False, disable=None) as bar:
        yield lambda share: bar.update(share - bar.n)
