"""Lines found, false lines and time, beside OpenCV and scikit-image: `python -m benchmarks.lines`.

With `photographs` after it, it times `find_lines` on photographs instead. With `tune`, it repeats the search for
the peers' settings on scenes of its own, which takes about a quarter of an hour.
"""

import functools
import math
import statistics
import sys
import time
from typing import NamedTuple

import cv2
import numpy as np
from skimage import data, transform

from benchmarks import scenes
from benchmarks.measure import milliseconds, print_table, race
from fht2sp_cli import find_lines, geometry

TUNING_SEEDS, SEEDS = range(1000, 1024), range(200)
TOLERANCES = (0.5, 2)
MOST_LINES = 20  # kept from a peer, so that hopeless settings take little time


class Tuning(NamedTuple):
    blur: float  # of the picture, in pixels
    level: float  # above which a pixel votes, in deviations of the blurred noise over the background
    theta_step: float
    rho_step: float  # scikit-image's is always 1
    votes: float  # for each pixel of the rho step
    window: int  # cells to either side, for scikit-image's own suppression
    angle: float  # a weaker line within this angle of a stronger one is a double,
    gap: float  # if it also comes this near


CHOICES = Tuning(
    blur=(0, 0.5, 0.8, 1.2),
    level=(2, 2.5, 3, 3.5, 4, 4.5, 5),
    theta_step=(0.05, 0.1, 0.25, 0.5),
    rho_step=(0.25, 0.5, 1),
    votes=(30, 40, 50, 60, 75, 90, 110, 140),
    window=(2, 5, 9, 20),
    angle=(1, 2, 3, 5, 8),
    gap=(1, 3, 8),
)
FIRST_GUESS = Tuning(0, 3, 0.25, 1, 60, 5, 3, 3)


def voters(image, tuning):
    def blurred(pixels):
        return cv2.GaussianBlur(pixels, (0, 0), tuning.blur) if tuning.blur else pixels

    impulse = np.pad(np.ones((1, 1), np.float32), 8)
    level = scenes.BACKGROUND + tuning.level * scenes.SIGMA * np.linalg.norm(blurred(impulse))
    return (blurred(image.astype(np.float32)) > level).astype(np.uint8)


def without_doubles(lines, shape, tuning):
    """Of (θ in radians, rho), strongest first."""
    kept = []
    for theta, rho in lines:
        line = geometry.Line(math.degrees(theta), rho)
        ends = geometry.border_points(shape, line)
        if ends and not any(is_double(line, ends, other, tuning) for other in kept):
            kept.append(line)
        if len(kept) == MOST_LINES:
            break
    return kept


def is_double(line, ends, other, tuning):
    if abs((line.theta_deg - other.theta_deg + 90) % 180 - 90) > tuning.angle:
        return False
    cos, sin = math.cos(math.radians(other.theta_deg)), math.sin(math.radians(other.theta_deg))
    offsets = [x * cos + y * sin - other.rho for x, y in ends]
    return min(offsets) < tuning.gap and max(offsets) > -tuning.gap


def opencv(image, tuning):
    votes = round(tuning.votes * tuning.rho_step)
    found = cv2.HoughLines(voters(image, tuning), tuning.rho_step, math.radians(tuning.theta_step), votes)
    return without_doubles([] if found is None else found.reshape(-1, 2)[:2000, ::-1].tolist(), image.shape, tuning)


def scikit_image(image, tuning):
    space = transform.hough_line(voters(image, tuning), np.radians(np.arange(-90, 90, tuning.theta_step)))
    _, thetas, rhos = transform.hough_line_peaks(*space, tuning.window, tuning.window, tuning.votes)
    return without_doubles(zip(thetas, rhos, strict=True), image.shape, tuning)


PEERS = {"`cv2.HoughLines`": opencv, "`hough_line_peaks`": scikit_image}
TUNED = {  # what `tune` prints
    opencv: Tuning(blur=0, level=4.5, theta_step=0.05, rho_step=0.5, votes=60, window=5, angle=3, gap=3),
    scikit_image: Tuning(blur=0.5, level=3, theta_step=0.05, rho_step=1, votes=60, window=5, angle=3, gap=3),
}


def tune(peer):
    """Change one setting at a time, for as long as that raises the lines found less the false ones."""
    pictures = [scenes.scene(seed) for seed in TUNING_SEEDS]

    @functools.cache
    def merit(tuning):
        total = 0
        for image, truth in pictures:
            found = peer(image, tuning)
            total += sum(2 * len(scenes.matches(image.shape, truth, found, px)) - len(found) for px in TOLERANCES)
        return total

    unused = "window" if peer is opencv else "rho_step"
    best, before = FIRST_GUESS, None
    while best != before:
        before = best
        for name in (name for name in Tuning._fields if name != unused):
            best = max([best, *(best._replace(**{name: value}) for value in getattr(CHOICES, name))], key=merit)
    print(f"{peer.__name__}: {best}", flush=True)


def compare():
    detectors = {
        "`find_lines`": find_lines,
        '`find_lines(find="bright")`': functools.partial(find_lines, find="bright"),
    }
    for name, peer in PEERS.items():
        detectors[name] = functools.partial(peer, tuning=TUNED[peer])
    runs = {name: [] for name in detectors}
    for seed in SEEDS:
        image, truth = scenes.scene(seed)
        for name, detect in detectors.items():
            began = time.perf_counter()
            found = detect(image)
            runs[name].append((time.perf_counter() - began, image.shape, truth, found))
    header = [f"{what}, {tolerance} px" for tolerance in TOLERANCES for what in ("Found", "False")]
    rows = ([name, *marks(run)] for name, run in runs.items())
    print_table(
        f"{len(SEEDS)} scenes",
        ["Detector", *header, "Median miss, px", "Found, 0.5 px along the border", "Time, ms"],
        rows,
    )


def marks(run):
    """False lines are counted as a share of those reported."""
    reported = sum(len(found) for *_, found in run)
    for tolerance in TOLERANCES:
        misses = [miss for _, *scene in run for miss in scenes.matches(*scene, tolerance)]
        yield f"{len(misses) / (scenes.LINES * len(run)):.1%}"
        yield f"{1 - len(misses) / reported:.1%}"
    yield f"{statistics.median(misses):.2f}"
    close = sum(len(scenes.matches(*scene, TOLERANCES[0], scenes.miss_along_border)) for _, *scene in run)
    yield f"{close / (scenes.LINES * len(run)):.1%}"
    yield f"{statistics.median(seconds for seconds, *_ in run) * 1000:.0f}"


def photographs():
    rocket = cv2.cvtColor(data.rocket(), cv2.COLOR_RGB2GRAY)
    large = cv2.resize(rocket, (4240, 2830), interpolation=cv2.INTER_CUBIC)
    images = {"brick": data.brick(), "camera": data.camera(), "rocket": rocket, "text": data.text()}
    rows = []
    for name, image in [*images.items(), ("rocket", large)]:
        (timing,) = race([functools.partial(find_lines, image)], seconds=0, least=3)
        rows.append([f"`{name}`", f"{image.shape[1]}×{image.shape[0]}", len(find_lines(image)), milliseconds(timing)])
    print_table("Photographs", ["Picture", "Size", "Lines", "Time, ms"], rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["tune"]:
        for each in PEERS.values():
            tune(each)
    elif sys.argv[1:] == ["photographs"]:
        photographs()
    else:
        compare()
