"""What every spatial reader returns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

WGS84 = "EPSG:4326"


class SpatialTables(NamedTuple):
    """Tables in the plain layout. ``links.attrs["notes"]`` says what the reader added or could not represent."""

    links: pd.DataFrame
    nodes: pd.DataFrame | None
    turns: pd.DataFrame | None
    crs: str | None


def line_wkt(points: Iterable[Sequence[float]]) -> str:
    return "LINESTRING (" + ", ".join(f"{x} {y}" for x, y in points) + ")"
