"""Pages of made-up words, at known angles."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

LETTERS = list("eeeetttaaooiinnsshrdlucmwfgypb")


def page(rng, columns=1, size=(900, 1200), font=17, paper=240, ink=25):
    """An upright page of made-up words. Each column's rows start at a height of their own."""
    picture, margin = Image.new("L", size, paper), size[0] // 12
    pitch, face = (size[0] - 2 * margin) / columns, ImageFont.load_default(font)
    for column in range(columns):
        block = Image.new("L", (round(pitch - 1.3 * font), size[1] - 2 * margin), paper)
        for top in np.arange(rng.uniform(0, 1.5 * font), block.height - 2 * font, 1.5 * font):
            words = ("".join(rng.choice(LETTERS, rng.integers(2, 9))) for _ in range(block.width // font // 2 + 1))
            ImageDraw.Draw(block).text((0, round(top)), " ".join(words), ink, face)
        picture.paste(block, (round(margin + column * pitch), margin))
    return picture


def turned(picture, degrees, fill=240):
    return picture.rotate(degrees, Image.BICUBIC, expand=True, fillcolor=fill)
