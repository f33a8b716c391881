"""Trying files until the best within the limits is found. It is on disk whenever it changes."""

import dataclasses
import math
import shutil
import signal
from pathlib import Path

from keras_sharedbasis.compression.drafts import Design, Draft, Drafts
from keras_sharedbasis.compression.refusals import smallest_reachable
from keras_sharedbasis.compression.scoring import Scorer, outputs_of
from keras_sharedbasis.sharing.distillation import Effort
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import atomic_path
from keras_sharedbasis.utils.signals import StopRequest

# Measuring the ranks of a larger model takes many minutes, so it is done only where it must be.
_MACS_WORTH_MEASURING = 1e9
_REDESIGNS = 5
_PLAIN_TRIES, _RECOVERED_TRIES = 4, 3
_NEAR_ENOUGH = 1.35  # the ratio of sizes at which tries without recovery end
_GAIN_FROM_RECOVERY = 2.2  # the most that it is expected to shrink the file by
# The drop falls about as this power of the size. A guess aims at a part of the limit.
_STEEPNESS, _AIM, _LEAST_STEP = 4, 0.85, 1.03


@dataclasses.dataclass(frozen=True)
class Ceilings:
    """The limits as counts."""

    bytes: int | None
    macs: int | None
    ram: int | None
    drop: float | None

    def admit(self, draft: Draft) -> bool:
        """Whether it is within all but the drop."""
        ram = draft.arena.bytes if draft.arena else 0
        pairs = ((draft.bytes, self.bytes), (draft.macs, self.macs), (ram, self.ram))
        return all(limit is None or count <= limit for count, limit in pairs)


def next_size(size: int, drop: float, max_drop: float, middle: int) -> int:
    """The size that should be just within `max_drop`. It goes towards `middle`, and not past it."""
    if not (drop > 0 and max_drop > 0):
        return middle
    guess = size * (drop / (_AIM * max_drop)) ** (1 / _STEEPNESS)
    if middle > size:
        return int(min(max(guess, size * _LEAST_STEP), middle))
    return int(max(min(guess, size / _LEAST_STEP), middle))


class Chooser:
    """With a limit on the drop the best is the smallest, and otherwise the nearest to the model."""

    def __init__(
        self, drafts: Drafts, scorer: Scorer, ceilings: Ceilings, path: Path, stop: StopRequest
    ) -> None:
        self._drafts, self._scorer, self._ceilings = drafts, scorer, ceilings
        self._path, self._stop = path, stop
        self._floor = smallest_reachable(drafts, ceilings.macs)[0]
        self._ceiling = min(ceilings.bytes or drafts.plain.bytes, drafts.plain.bytes)
        self._best: Draft | None = None
        self._best_rank = math.inf
        self.drops: dict[Draft, float] = {}  # of each file that was tried, on the scorer's images

    def choose(self, effort: Effort | None) -> Draft:
        self._offer(self._drafts.plain)
        if self._ceilings.drop is not None:
            self._find_smallest(effort)
        elif self._best is None:
            self._find_nearest(effort)
        if self._best is None:
            raise UserError(self._why_none())
        return self._best

    def _find_nearest(self, effort: Effort | None) -> None:
        size = self._ceiling
        ways = self._ways_to_reach(size)
        if False in ways:
            self._try(size, False, None)
        may_try_ranks = True in ways and not self._stop
        # With no file yet, ranks are always tried: bits alone may fall short of their prediction.
        if self._best is None or (may_try_ranks and self._design(size, size).factorized_layers):
            self._try(size, True, None)
        if effort and self._best and self._best.design and not self._stop:
            self._offer(self._drafts.make(self._best.design, effort))

    def _find_smallest(self, effort: Effort | None) -> None:
        """Bisect the size without recovery, which is quick, and then look below that with it."""
        high = self._bisect(self._floor, self._ceiling)
        if effort:
            low = max(self._floor, int(high / _GAIN_FROM_RECOVERY))
            self._close_in(low, high, effort.part(1 / _RECOVERED_TRIES))
        if self._best is None and not self._stop and not self._ceilings.admit(self._drafts.plain):
            last_effort = effort and effort.part(1 / _RECOVERED_TRIES)
            self._try(self._ceiling, self._ways_to_reach(self._ceiling)[-1], last_effort)

    def _bisect(self, low: int, high: int) -> int:
        """Returns the least size that was within the limits, or else `high`."""
        for _ in range(_PLAIN_TRIES):
            if self._stop or high <= low * _NEAR_ENOUGH:
                break
            size = math.isqrt(low * high)
            if self._try(size, self._ways_to_reach(size)[-1], None):
                high = size
            else:
                low = size
        return high

    def _close_in(self, low: int, high: int, effort: Effort) -> None:
        """Each drop suggests the next size. If none has done, the last try is a safer one."""
        size, first_high = math.isqrt(low * high), high
        for tries_left in reversed(range(_RECOVERED_TRIES)):
            if self._stop or high <= low * _LEAST_STEP:
                break
            if self._try(size, self._ways_to_reach(size)[-1], effort):
                high = size
            else:
                low = size
            if tries_left == 1 and high == first_high:
                size = math.isqrt(low * high)
            else:
                *_, drop = self.drops.values()
                size = next_size(size, drop, self._ceilings.drop or 0, math.isqrt(low * high))

    def _ways_to_reach(self, size: int) -> list[bool]:
        """Whether to factorise, for each way that is worth a try."""
        plain, max_macs = self._drafts.plain, self._ceilings.macs
        macs = plain.macs + self._drafts.mixing_macs
        if size < self._drafts.smallest_whole or macs > (max_macs or math.inf):
            return [True]
        return [False, True] if plain.macs < _MACS_WORTH_MEASURING else [False]

    def _try(self, size: int, with_ranks: bool, effort: Effort | None) -> bool:
        """Make a file of this size, again if it turns out too large. Returns whether it will do."""
        drafts, max_ram, allowance = self._drafts, self._ceilings.ram, size
        for _ in range(1 if effort else _REDESIGNS):
            design = self._design(size, allowance) if with_ranks else Design(size)
            draft = drafts.make(design, effort)
            arena = draft.arena
            if max_ram and arena and arena.bytes > max_ram and arena.largest_unpacked:
                most = max(
                    arena.largest_unpacked - (arena.bytes - max_ram), arena.largest_unpacked // 2
                )
                drafts.storage = dataclasses.replace(drafts.storage, most_weights=most)
            elif with_ranks and draft.bytes > size:
                allowance -= draft.bytes - size + size // 200
            else:
                break
        return self._offer(draft)

    def _design(self, size: int, allowance: int) -> Design:
        drafts, max_macs = self._drafts, self._ceilings.macs
        if not drafts.converter.analysis.targets:
            return Design(size)
        least = int(drafts.converter.floor(drafts.budget(size, max_macs))[0])
        budget = drafts.budget(max(allowance, least), max_macs)
        return Design(size, tuple(drafts.converter.plan(budget)), budget)

    def _offer(self, draft: Draft) -> bool:
        """Keep it if it is the best so far. Returns whether it is within the limits."""
        for run in draft.runs:
            if run.stopped_by:
                self._stop.signal = signal.Signals[run.stopped_by]
        scorer, max_drop = self._scorer, self._ceilings.drop
        outputs = outputs_of(draft.file, scorer.images, draft.file.input.shape[0])
        self.drops[draft] = drop = scorer.drop(outputs)
        notify(
            f"Tried {draft.name}: {draft.bytes:,} bytes, {scorer.measure} {0 - drop:+.2f} points."
        )
        if not self._ceilings.admit(draft) or (max_drop is not None and not drop <= max_drop):
            return False
        rank = scorer.distance(outputs) if max_drop is None else draft.bytes
        if rank < self._best_rank:
            self._best, self._best_rank = draft, rank
            with atomic_path(self._path) as copy:
                shutil.copyfile(draft.path, copy)
        return True

    def _why_none(self) -> str:
        if admitted := [draft for draft in self.drops if self._ceilings.admit(draft)]:
            nearest = min(admitted, key=self.drops.__getitem__)
            return (
                f"No file was within {self._ceilings.drop:g} points of {self._scorer.measure}. The "
                f"nearest, of {nearest.bytes:,} bytes, lost {self.drops[nearest]:.2f} on "
                f"{len(self._scorer.images):,} images. Allow that, or more bytes or minutes."
            )
        nearest = min(self.drops, key=lambda draft: draft.bytes)
        ram = f", and needs {nearest.arena.bytes:,} bytes of RAM" if nearest.arena else ""
        return (
            f"No file was within all the limits at once. The smallest has {nearest.bytes:,} bytes "
            f"and {nearest.macs:,} MACs{ram}. Allow that."
        )
