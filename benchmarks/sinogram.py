"""The sinogram's distance from scikit-image's, and the time of each: `python -m benchmarks.sinogram`."""

import numpy as np
from skimage import color, data, transform

from benchmarks.measure import milliseconds, print_table, race
from fht2sp_cli import sinogram


def row(name, image):
    results = {}

    def ours():
        results["ours"] = sinogram(image)

    def theirs():
        results["theirs"] = transform.radon(image, circle=False, preserve_range=True)

    fast, slow = race([ours, theirs], seconds=0, least=3)
    difference = np.linalg.norm(results["ours"] - results["theirs"]) / np.linalg.norm(results["theirs"])
    size = f"{image.shape[1]}×{image.shape[0]}"
    times = milliseconds(fast), milliseconds(slow), f"{slow.seconds / fast.seconds:.0f}×"
    return name, size, image.dtype, f"{difference:.2%}", *times


if __name__ == "__main__":
    phantom = data.shepp_logan_phantom()
    large = transform.resize(phantom, (1024, 1024))
    images = [
        ("Phantom", phantom),
        ("`rocket`", color.rgb2gray(data.rocket())),
        ("Phantom", large),
        ("Phantom", np.rint(large * 255).astype(np.uint8)),
    ]
    header = ["Image", "Size", "Type", "Difference", "`sinogram`, ms", "`radon`, ms", "Faster by"]
    print_table("180 angles", header, (row(*entry) for entry in images))
