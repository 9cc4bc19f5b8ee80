"""KHM's own schedule of additions as a plan: one instruction for each class of each node."""

import numpy as np

from fht2sp_cli.engine.plan import Plan, centring_skews, from_arrays
from fht2sp_cli.patterns.integers import Ints
from fht2sp_cli.patterns.khm import Classes


def plan_classes(root: Classes, slopes: Ints) -> Plan:
    width = len(root.into)
    counts, sources, shifts, outputs = [np.zeros(1, np.intp)], [], [], []
    waiting, made = [(root, 0)], 0  # nodes, with the first row of the parent's classes
    while waiting:
        node, parent = waiting.pop()
        members = np.argsort(node.into, kind="stable")
        counts.append(np.bincount(node.into))
        sources.append((parent + members).astype(np.int32))
        shifts.append(node.shifts[members])
        waiting += [(child, width + made) for child in reversed(node.children)]
        if not node.children:
            outputs.append(made)
        made += node.size
    firsts = np.cumsum(np.concatenate(counts))
    terms = np.concatenate(sources), np.concatenate(shifts)
    return from_arrays(width, firsts, *terms, np.arange(made), np.array(outputs), centring_skews(slopes))
