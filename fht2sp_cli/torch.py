"""The transform as a layer of a network: differentiable functions on CPU tensors of shape (..., rows, columns).

The transform is linear, and `backproject` is its exact transpose, so each is the other's gradient, to any order.
This module needs PyTorch, which nothing else in the package imports.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli import checks
from fht2sp_cli.api import hough as _arrays
from fht2sp_cli.errors import DataError, UsageError
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.ops.arrays import as_numbers
from fht2sp_cli.resources.limits import MAX_THREADS
from fht2sp_cli.resources.workspace import Context

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('fht2sp_cli.torch needs PyTorch; in the checkout, run: pip install ".[torch]"') from error

__all__ = ["backproject", "transform"]


def transform(tensor: torch.Tensor, *, quadrant: str = "0-45", **options: Any) -> Any:
    """`fht2sp_cli.transform` for a tensor, with the same arguments.

    Every leading axis is kept, however short the last one is. `dtype` may be one of PyTorch's. `threads` is by
    default `torch.get_num_threads()`, which is 1 in a DataLoader's workers.

    Returns:
        A contiguous tensor, or for "all" a dict of them by quadrant. Half precision gives float32, and sums of integers
        int64. Sums and means have gradients.

    Raises:
        UsageError: The tensor is not on the CPU, or it needs a gradient and `op` is "min" or "max". Other errors are
            those of `fht2sp_cli.transform`.

    Example:
        >>> images = torch.ones(8, 1, 20, 30, requires_grad=True)
        >>> sums = transform(images, wrap=False)
        >>> sums.sum().backward()
        >>> tuple(sums.shape), images.grad.unique().tolist()
        ((8, 1, 49, 30), [30.0])
    """
    _check(tensor)
    checks.choice(quadrant, "quadrant", (*QUADRANTS, "all"))
    if quadrant == "all":
        return {name: transform(tensor, quadrant=name, **options) for name in QUADRANTS}
    op, omits_nan = options.get("op", "sum"), options.get("nan") == "omit"
    lines = _Lines(tuple(tensor.shape[-2:]), _for_arrays(options) | {"quadrant": quadrant})
    if op == "sum" and not omits_nan:
        return _apply(tensor, lines, False)
    if op not in ("sum", "mean") or not tensor.is_floating_point():
        if tensor.requires_grad and torch.is_grad_enabled() and op in ("min", "max"):
            raise UsageError(f"op={op!r} has no gradient; take sums or means, or detach the tensor")
        return _apply(tensor, lines, False)
    lines = lines._replace(options=lines.options | {"op": "sum"})
    known = ~tensor.isnan() if omits_nan else torch.ones(lines.shape, dtype=torch.bool)
    sums = _apply(tensor.where(known, 0), lines, False)
    return sums if op == "sum" else sums / _apply(known, lines, False).clamp(min=1)


def backproject(
    hough: torch.Tensor | Mapping[str, torch.Tensor],
    shape: tuple[int, int],
    *,
    quadrant: str | None = None,
    **options: Any,
) -> torch.Tensor:
    """`fht2sp_cli.backproject` for a tensor, or for a dict of all four by quadrant. All else is as for `transform`.

    Example:
        >>> tuple(backproject(torch.ones(8, 49, 30), (20, 30), wrap=False).shape)
        (8, 20, 30)
    """
    quadrant, options = quadrant or ("all" if isinstance(hough, Mapping) else QUADRANTS[0]), _for_arrays(options)
    parts = _arrays.by_quadrant(hough, quadrant, _check)
    if quadrant == "all" and not any(each.is_floating_point() for each in parts.values()):
        # Integers have no gradient, and the type of their total depends on all four.
        arrays = {name: _as_array(each) for name, each in parts.items()}
        return _as_tensor(_arrays.backproject(arrays, shape, **options), options["dtype"])
    spread = (_apply(each, _Lines(shape, options | {"quadrant": name}), True) for name, each in parts.items())
    return functools.reduce(operator.add, spread)


def _check(tensor: Any) -> torch.Tensor:
    if not isinstance(tensor, torch.Tensor):
        raise TypeError(f"give a tensor, not {type(tensor).__name__}; arrays go to the functions of fht2sp_cli itself")
    if tensor.device.type != "cpu":
        raise UsageError(f"the tensor is on {tensor.device}, but fht2sp runs only on the CPU; give tensor.cpu()")
    return tensor


def _for_arrays(options: dict[str, Any]) -> dict[str, Any]:
    dtype = options.get("dtype")
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
    return options | {"dtype": name, "threads": options.get("threads")}


def _as_array(tensor: torch.Tensor) -> NDArray[Any]:
    return as_numbers((tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True))


def _as_tensor(result: NDArray[Any], asked_dtype: Any) -> torch.Tensor:
    """PyTorch can do little with uint32 and uint64, so integer sums become int64, as its own do."""
    widens = asked_dtype is None and result.dtype.kind in "iu" and result.itemsize >= 4
    if widens and result.dtype == np.uint64 and result.max(initial=0) >> 63:
        raise DataError("int64 cannot hold the sums; give dtype=torch.uint64")
    return torch.from_numpy(np.array(result, np.int64 if widens else None, order="C"))


class _Lines(NamedTuple):
    """One quadrant's transform, and so its transpose too."""

    shape: Any  # of an image
    options: dict[str, Any]

    def run(self, tensor: torch.Tensor, backwards: bool) -> torch.Tensor:
        options = dict(self.options)
        options["threads"] = options["threads"] or min(torch.get_num_threads(), MAX_THREADS)
        if backwards:
            return _as_tensor(_arrays.backproject(_as_array(tensor), self.shape, **options), options["dtype"])
        options = (_arrays.transform.__kwdefaults__ or {}) | options
        context = Context.of(*map(options.pop, ("threads", "max_memory", "scratch_dir")))
        (sums,) = _arrays.transform_stack(_as_array(tensor), _arrays.transform_options(**options), context)
        return _as_tensor(sums, options["dtype"])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(tensor: torch.Tensor, lines: _Lines, backwards: bool) -> torch.Tensor:
        return lines.run(tensor, backwards)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.lines, ctx.backwards = inputs

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        shared = {key: value for key, value in ctx.lines.options.items() if key not in ("op", "nan")}
        return _apply(gradient, ctx.lines._replace(options=shared | {"dtype": None}), not ctx.backwards), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *_: Any) -> torch.Tensor:
        return _apply(tangent, ctx.lines, ctx.backwards)

    @staticmethod
    def vmap(info: Any, axes: Any, tensor: torch.Tensor, lines: _Lines, backwards: bool) -> tuple[torch.Tensor, int]:
        return _apply(tensor.movedim(axes[0], 0), lines, backwards), 0


def _apply(tensor: torch.Tensor, lines: _Lines, backwards: bool) -> torch.Tensor:
    apply: Any = _Linear.apply
    if torch.compiler.is_compiling():  # which must not try to trace the NumPy code
        apply = torch.compiler.disable(apply)
    return apply(tensor, lines, backwards)
