"""`python -m fht2sp_cli` is the same as `fht2sp`."""

from fht2sp_cli.cli.main import run

run()
