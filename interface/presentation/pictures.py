"""The frames of a whole figure."""

import xarray as xr

from citysweep.presentation.curves import curves_of
from citysweep.presentation.frames import Frame
from citysweep.presentation.measuring import check_dims
from citysweep.presentation.schema import (
    Picture,
    Presentation,
)
from citysweep.presentation.surfaces import surfaces_of


def frames_of(cube: xr.Dataset, picture: Picture, presentation: Presentation) -> list[Frame]:
    frames: list[Frame] = []
    for panel in picture.panels():
        marked = [dim for mark in panel.marks if isinstance(mark.at, dict) for dim in mark.at]
        check_dims(cube, [*panel.facet, *marked, *filter(None, [panel.along])])
        if panel.kind == "contour" or panel.z is not None:
            frames += surfaces_of(cube, panel)
        else:
            frames += curves_of(cube, panel, presentation.printed(panel))
    return frames
