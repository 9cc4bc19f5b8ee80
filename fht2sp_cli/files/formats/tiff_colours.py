"""What the samples of a TIFF page mean."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tifffile import PHOTOMETRIC, TiffPage

from fht2sp_cli.files.formats.tiff_samples import gives_rgb
from fht2sp_cli.files.frame import Alpha, Colour
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Array

_INK_SET, _YCBCR_COEFFICIENTS, _REFERENCE_BLACK_WHITE = 332, 529, 532  # tags
_ALPHAS: dict[int, Alpha] = {1: "premultiplied", 2: "straight"}  # by the code of an extra sample


class Meaning(NamedTuple):
    """One picture in a page's samples. `extract` gives its channels, as `colour` and `alpha` have them."""

    extract: Callable[[Array], Array]
    dtype: np.dtype[Any]
    colour: Colour
    alpha: Alpha
    maximum: int | None
    palette: Array | None = None


def meanings(source: Source, page: TiffPage) -> list[Meaning]:
    """One picture, or one for each band of a multispectral page."""
    assert page.dtype is not None
    colour, count = _model(source, page)
    if page.samplesperpixel < count:
        raise source.damaged("too few samples for its colours")
    extras = list(page.extrasamples)[: page.samplesperpixel - count]
    if not extras and colour == "rgb" and page.samplesperpixel == 4:
        extras = [2]  # OpenCV writes alpha without declaring it
    opacity = [count + index for index, code in enumerate(extras) if code in _ALPHAS][:1]
    alpha = _ALPHAS[extras[opacity[0] - count]] if opacity else None
    bits = page.bitspersample
    maximum = 2**bits - 1 if isinstance(bits, int) and page.dtype.kind == "u" else None
    if count == 1:
        groups = [[band] for band in range(page.samplesperpixel) if band not in opacity]
    else:
        groups = [list(range(count))]
    found = [Meaning(partial(_select, group + opacity), page.dtype, colour, alpha, maximum) for group in groups]
    if page.photometric == PHOTOMETRIC.PALETTE and not page.parent.is_imagej:
        return [_with_palette(source, page, found[0])]
    if page.photometric == PHOTOMETRIC.YCBCR and count == 3 and not gives_rgb(page):
        return [_with_ycbcr(source, page, found[0])]
    return found


def _model(source: Source, page: TiffPage) -> tuple[Colour, int]:
    """The colour model, and the number of samples that it takes."""
    match page.photometric:
        case PHOTOMETRIC.MINISWHITE if page.parent.is_imagej and page.bitspersample != 1:
            return "grey", 1  # which is how ImageJ marks a display table that inverts
        case PHOTOMETRIC.MINISWHITE if "PhotometricInterpretation" in page.tags or page.bitspersample == 1:
            return "white-is-zero", 1
        case PHOTOMETRIC.MINISWHITE | PHOTOMETRIC.MINISBLACK | PHOTOMETRIC.PALETTE:
            return "grey", 1
        case PHOTOMETRIC.YCBCR if page.samplesperpixel == 1:
            return "grey", 1
        case PHOTOMETRIC.RGB | PHOTOMETRIC.YCBCR:
            return "rgb", 3
        case PHOTOMETRIC.SEPARATED if page.tags.valueof(_INK_SET, 1) == 1 and page.samplesperpixel >= 4:
            return "cmyk", 4
    raise source.unsupported(f"colours of the kind {getattr(page.photometric, 'name', page.photometric)}")


def _select(channels: list[int], samples: Array) -> Array:
    return samples if channels == list(range(samples.shape[2])) else samples[..., channels]


def _with_palette(source: Source, page: TiffPage, indices: Meaning) -> Meaning:
    if page.colormap is None or page.colormap.ndim != 2:
        raise source.damaged("its palette is missing")
    table = page.colormap.T.astype(np.uint16)
    # The format has 16-bit palettes only. Writers fit 8-bit colours in as v, 256 v or 257 v.
    if table.max() < 256:
        table = table.astype(np.uint8)
    elif not (table % 256).any() or not (table % 257).any():
        table = (table >> 8).astype(np.uint8)
    white = int(np.iinfo(table.dtype).max)

    def extract(samples: Array) -> Array:
        samples = indices.extract(samples).astype(np.int64)
        opacity = samples[..., 1:] * white // (indices.maximum or 1)
        return np.concatenate([table[samples[..., 0]], opacity.astype(table.dtype)], axis=2)

    return Meaning(
        extract,
        table.dtype,
        "rgb",
        indices.alpha and "straight",
        None,
        None if indices.alpha or len(table) > 256 else table,
    )


def _with_ycbcr(source: Source, page: TiffPage, stored: Meaning) -> Meaning:
    if page.is_subsampled or stored.maximum is None:
        raise source.unsupported("YCbCr that is signed, or subsampled and not of 8 bits")
    white = stored.maximum
    middle = (white + 1) // 2
    red, green, blue = _rationals(page, _YCBCR_COEFFICIENTS, [0.299, 0.587, 0.114])
    reference = _rationals(page, _REFERENCE_BLACK_WHITE, [0, white, middle, white, middle, white])
    zero = np.array(reference[::2])
    gain = np.array([white, middle - 1, middle - 1]) / (np.array(reference[1::2]) - zero).clip(1)

    def extract(samples: Array) -> Array:
        samples = stored.extract(samples).copy()
        y, cb, cr = np.moveaxis((samples[..., :3] - zero) * gain, 2, 0)
        r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
        for channel, values in enumerate((r, (y - red * r - blue * b) / (green or 1), b)):
            samples[..., channel] = np.rint(values).clip(0, white)
        return samples

    return stored._replace(extract=extract)


def _rationals(page: TiffPage, tag: int, default: list[float]) -> list[float]:
    parts = page.tags.valueof(tag)
    return default if parts is None else [a / b for a, b in zip(parts[::2], parts[1::2], strict=True)]
