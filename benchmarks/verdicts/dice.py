"""Random choices that leave a record, so that results can be counted by feature."""

from collections.abc import Collection

import numpy as np


class Dice:
    """Random choices that are remembered as tags. Those in `without` never come up."""

    def __init__(self, rng: np.random.Generator, without: Collection[str]) -> None:
        self.rng = rng
        self.without = without
        self.tags = set()

    def __call__(self, tag: str, chance: float, possible: bool = True) -> bool:
        hit = bool(self.rng.random() < chance and possible and tag not in self.without)
        self.tags |= {tag} if hit else set()
        return hit

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def tag(self, *tags: str) -> str:
        """Pick one of these tags, and remember it."""
        chosen = self.pick(*([tag for tag in tags if tag not in self.without] or tags))
        self.tags.add(chosen)
        return chosen
