"""The networks of one of our families, as the candidates of a search."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import keras

from keras_sharedbasis.config.families import Family
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.search_settings import Bases
from keras_sharedbasis.graph.profiling import Profile
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.models.counting import profile_named
from keras_sharedbasis.tuning.space import ORTHO_WEIGHTS, Space, Values
from keras_sharedbasis.utils.errors import UserError, check_integer


def _default_ranks(family: Family) -> tuple[Sequence[int], Sequence[int]]:
    if size := family.filters_per_group:
        return [size << power for power in range(2, 6)], [0, size, 2 * size]
    width = family.widths[0] if family.ranks_double else family.widths[0] // 4
    return [width * eighths // 8 for eighths in (1, 2, 3, 4, 6, 8, 12)], [0, 1, 2, 4]


@dataclasses.dataclass
class FamilySpace(Space):
    model: str
    classes: int | None = None
    image_size: int | None = None
    max_parameters: int | None = None
    max_macs: int | None = None
    shared_ranks: Sequence[int] | None = None
    unique_ranks: Sequence[int] | None = None
    bases: Bases = "both"
    per_stage: bool = False
    tune_ortho_weight: bool = False

    def __post_init__(self) -> None:
        architecture = parse_name(self.model)
        self.baseline, self._family = architecture.baseline, architecture.family
        if self._family.variants:
            self.choices = {"variant": list(reversed(self._family.variants))}
        else:
            self.choices = self._rank_choices()
        if self.tune_ortho_weight or self._family.variants:
            self.choices["ortho_weight"] = ORTHO_WEIGHTS
        for name, values in self.choices.items():
            for value in values:  # refuses an impossible rank before any training
                parse_name(self.name({**self.smallest, name: value}))
        self.check_budget()

    def _rank_choices(self) -> dict[str, list[Any]]:
        family, choices = self._family, dict[str, list[Any]]()
        if self.per_stage and family.filters_per_group:
            raise UserError(
                f"The groups of {self.baseline} tie its stages' ranks. Drop --per-stage."
            )
        given = (self.shared_ranks, self.unique_ranks)
        for kind, ranks, default in zip(
            ("shared", "unique"), given, _default_ranks(family), strict=True
        ):
            for rank in (ranks := ranks or default):
                check_integer(f"Each {kind} rank", rank, 1 if kind == "shared" else 0)
            for stage in range(len(family.depths) if self.per_stage else 1):
                name = f"stage{stage + 1}_{kind}_rank" if self.per_stage else f"{kind}_rank"
                choices[name] = sorted({int(r) << (stage * family.ranks_double) for r in ranks})
        if "double" in family.rank_options:
            choices["bases"] = ["single", "double"] if self.bases == "both" else [self.bases]
        return choices

    @property
    def smallest(self) -> Values:
        return {name: values[0] for name, values in self.choices.items()}

    def name(self, values: Values) -> str:
        """The name that `create_model` takes."""
        if self._family.variants:
            return f"{self.baseline}_{values['variant']}"
        shared, unique = (
            "-".join(str(values[name]) for name in self.choices if name.endswith(f"{kind}_rank"))
            for kind in ("shared", "unique")
        )
        option = "_double" if values.get("bases") == "double" else ""
        if self.per_stage and "corrected" in self._family.rank_options:
            option = "_corrected"
        return f"{self.baseline}_s{shared}u{unique}{option}"

    def profile(self, name: str) -> Profile:
        return profile_named(name, self.classes, self.image_size)

    def counts(self, values: Values) -> Profile:
        return self.profile(self.name(values))

    def fits(self, values: Values) -> bool:
        if self.max_parameters is None and self.max_macs is None:
            return True
        counts = self.counts(values)
        limits = ((counts.parameters, self.max_parameters), (counts.macs, self.max_macs))
        return all(limit is None or count <= limit for count, limit in limits)

    def within_budget(self, values: Values) -> Values:
        """The largest of the ranks is stepped down first."""
        values, sizes = dict(values), self._size_choices
        while not self.fits(values):
            name = max(sizes, key=lambda n: sizes[n].index(values[n]) / len(sizes[n]))
            values[name] = sizes[name][sizes[name].index(values[name]) - 1]
        return values

    def build(self, values: Values, ortho_weight: float) -> keras.Model:
        shape = (self.image_size, self.image_size, 3) if self.image_size else None
        name = self.name(values)
        return build_network(name, self.classes, shape, True, ortho_weight, quick_start=True)
