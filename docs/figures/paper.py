"""Redraw the figures of docs/paper.md and algorithms.md, by running the commands that the pages show for them."""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from drawing import FIGURES, shrink


def figure_commands(page: str) -> list[list[str]]:
    """The commands of every shell block that draws a figure."""
    blocks = [
        block for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if re.search(r"--plot \S+\.png", block)
    ]
    return [shlex.split(line) for block in blocks for line in block.replace("\\\n", " ").splitlines()]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        pages = [(FIGURES.parent / name).read_text(encoding="utf-8") for name in ("paper.md", "algorithms.md")]
        for command in (command for page in pages for command in figure_commands(page)):
            print(shlex.join(command), flush=True)
            run = [sys.executable, "-m", "fht2sp_cli", *command[1:]]
            subprocess.run(run, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        for drawn in Path(folder).glob("*-*.png"):
            shrink(drawn, drawn.name)


if __name__ == "__main__":
    main()
