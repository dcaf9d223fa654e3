"""Sky recipes: TOML files that name a kind of sky and give its parameters."""

import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from wedgeless.errors import WedgelessError
from wedgeless.settings import nearest_hint, require_choice
from wedgeless.skies import foregrounds
from wedgeless.skies.options import SkyOptions
from wedgeless.skies.peeled import add_peeled
from wedgeless.skies.sky import Sky
from wedgeless.tables import read_text

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]
Seed = Annotated[int, Field(ge=0)]


class Recipe(BaseModel):
    """What all recipes have. `folder` is where the recipe's file is."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str
    origin: str = ""
    citations: tuple[str, ...] = ()
    folder: Path = Field(exclude=True)

    def inputs(self) -> list[Path]:
        """The files that the sky depends on."""
        return []

    def build(self, options: SkyOptions) -> Sky:
        raise NotImplementedError


class SourceCounts(Recipe):
    seed: Seed
    freq_mhz: Positive
    count_coefficients: tuple[float, ...] = Field(min_length=1)
    flux_range_jy: tuple[Positive, Positive]
    completeness_jy: tuple[Positive, Positive] | None = None
    index_mean: float
    index_scatter: float = Field(ge=0)
    bright_sources: bool = False

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        for key in ("flux_range_jy", "completeness_jy"):
            if (pair := getattr(self, key)) and pair[0] >= pair[1]:
                raise ValueError(f"{key} must give the lower flux first")
        return self

    def build(self, options: SkyOptions) -> Sky:
        sky = foregrounds.draw_sources(
            count_coefficients=self.count_coefficients,
            freq_hz=self.freq_mhz * 1e6,
            flux_range_jy=self.flux_range_jy,
            completeness_jy=self.completeness_jy,
            index_mean=self.index_mean,
            index_scatter=self.index_scatter,
            rng=np.random.default_rng(self.seed),
        )
        return add_peeled(sky) if self.bright_sources else sky


class Synchrotron(Recipe):
    seed: Seed
    nside: Count
    freq_mhz: Positive
    c_1000_mk2: float = Field(ge=0)
    slope: float
    resolution_deg: float = Field(ge=0)

    def build(self, options: SkyOptions) -> Sky:
        return foregrounds.draw_synchrotron(
            nside=self.nside,
            freq_hz=self.freq_mhz * 1e6,
            c_1000_mk2=self.c_1000_mk2,
            slope=self.slope,
            resolution_deg=self.resolution_deg,
            rng=np.random.default_rng(self.seed),
        )


_KINDS: dict[str, type[Recipe]] = {
    "source-counts": SourceCounts,
    "synchrotron": Synchrotron,
}


def read_recipe(path: Path, options: SkyOptions) -> Recipe:
    """The recipe in a file, with the options' seed and nside in place of its own."""
    try:
        values = tomllib.loads(read_text(path, "sky recipe"))
    except tomllib.TOMLDecodeError as error:
        raise WedgelessError(f"The sky recipe '{path}' is not valid TOML: {error}.") from error
    kind = values.pop("kind", "")
    require_choice(f"kind for the sky recipe '{path}'", kind, _KINDS)
    keys = _KINDS[kind].model_fields
    chosen = {"seed": options.seed, "nside": options.nside, "folder": path.parent}
    values |= {key: value for key, value in chosen.items() if key in keys and value is not None}
    for key in values.keys() - keys:
        raise WedgelessError(
            f"The sky recipe '{path}' has no key '{key}'. {nearest_hint(key, keys)}"
        )
    try:
        return _KINDS[kind](**{"name": path.stem} | values)
    except ValidationError as error:
        first = error.errors()[0]
        problem = ": ".join(
            [*map(str, first["loc"][:1]), first["msg"].removeprefix("Value error, ")]
        )
        raise WedgelessError(f"In the sky recipe '{path}', {problem}.") from None


def build_sky(recipe: Recipe, options: SkyOptions) -> Sky:
    sky = recipe.build(options)
    settings = recipe.model_dump(mode="json", exclude={"name", "origin"})
    return replace(sky, name=recipe.name, provenance={"recipe": settings} | sky.provenance)
