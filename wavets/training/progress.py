"""A progress bar for long work outside the training loop."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


def with_progress(items: Sequence[T], unit: str, is_long: bool) -> Iterable[T]:
    """`items`, under a bar on standard error if the work `is_long`. The bar goes at the end."""
    if not is_long:
        return items
    from tqdm import tqdm

    return tqdm(items, unit=unit, leave=False)
