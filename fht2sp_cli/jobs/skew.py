"""`skew` and `deskew` on a file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.encoding import Plane
from fht2sp_cli.files.frame import Picture
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.tables import Row
from fht2sp_cli.jobs.operation import PageByPage, Work
from fht2sp_cli.ops.pages import skew
from fht2sp_cli.resources.workspace import Context


@dataclass(frozen=True)
class FindSkew(PageByPage):
    max_angle: float

    command = "skew"

    def run(self, image: ImageFile, page: Page, context: Context) -> list[Row]:
        grey, aspect = image.read_on_paper(page), image.printing(page).aspect
        return [skew.find_skew(grey, self.max_angle, context, aspect)._asdict()]


@dataclass(frozen=True)
class Deskew(PageByPage):
    max_angle: float
    angle: float | None  # how far the pages are turned, if the user knows
    expand: bool
    fill: str | tuple[float, ...] | None  # "white", "black", or values in the file's own range

    command = "deskew"

    def asked(self) -> dict[str, Any]:
        """Of the options for reading, `deskew` has only `--page`."""
        return {key: value for key, value in super().asked().items() if key not in ("channel", "invert", "nan")}

    def describe(self, image: ImageFile, context: Context) -> Work:
        return super().describe(image, context)._replace(scope=_turns, pictures=True)

    def planes(self, page: Page) -> list[Plane]:
        return [Plane(page.number, None, page.shape, page.dtype)]

    def run(self, image: ImageFile, page: Page, context: Context) -> Iterator[Picture | Row]:
        from fht2sp_cli.ops.pages import deskew

        (picture, grey), name = image.read_picture(page), image.name_of(page.number)
        aspect, fill = picture.printing.aspect, self._corners(picture, name)
        if self.angle is None:
            angle, confidence = skew.find_skew(grey, self.max_angle, context.part(0.2), aspect)
        else:
            angle, confidence = self.angle, None
        turns = angle is not None and deskew.moves_a_pixel(page.shape, angle)
        yield {"angle_deg": angle, "confidence": confidence, "turned": turns}
        if angle is None or not turns:
            cause = (
                f"has no direction within {self.max_angle:g}°"
                if angle is None
                else f"is straight to a pixel ({angle:g}°)"
            )
            context.notify(f"{name} {cause}, so it keeps its pixels")
            yield picture
            return
        shape = deskew.turned_shape(page.shape, angle, aspect) if self.expand else page.shape
        fill = fill or deskew.paper_colour(picture.samples, grey)
        del grey
        turned = deskew.turn_back(picture.samples, picture.white, angle, shape, fill, aspect, context.part(0.8))
        yield picture._replace(samples=turned, jpeg=None)

    def _corners(self, picture: Picture, name: str) -> list[float] | None:
        """The value of `--fill` in each channel. It is opaque, unless it has a value for that too."""
        if self.fill is None:
            return None
        channels, has_alpha, white = picture.samples.shape[2], picture.alpha is not None, picture.white
        count = channels - has_alpha
        if isinstance(self.fill, str):
            light = white * (self.fill == "white")
            values = [0, 0, 0, white - light] if picture.colour == "cmyk" else [light] * count
        else:
            values = list(self.fill * count if len(self.fill) == 1 else self.fill)
        values += [white] * (has_alpha and len(values) == count)
        if len(values) != channels:
            raise UsageError(
                f"--fill has {len(self.fill)} values, but {name} has {channels}; give one, or one for each channel"
            )
        if picture.samples.dtype.kind != "f":
            least = np.iinfo(picture.samples.dtype).min
            if not all(least <= value <= white and value == int(value) for value in values):
                raise UsageError(f"--fill must be white, black, or whole numbers from {least} to {white} for {name}")
        return values


def _turns(findings: Sequence[Row]) -> str:
    angles = [row["angle_deg"] for row in findings if row["turned"]]
    if len(findings) > 1:
        return f"{len(angles)} turned" + (f" by up to {max(map(abs, angles)):g}°" if angles else "")
    return f"turned {abs(angles[0]):g}° {'clockwise' if angles[0] > 0 else 'anticlockwise'}" if angles else "not turned"
