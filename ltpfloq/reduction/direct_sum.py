"""Models side by side: one input, and the sum of the outputs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ltpfloq.analysis import series
from ltpfloq.reduction.bases import Bases
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, resized


def direct_sum(models: Sequence[ReducedModel]) -> ReducedModel:
    """The parallel connection of models of one system. Bases survive if every part has them."""
    doubled = any(model.doubled for model in models)

    def common(model: ReducedModel, harmonics: Array) -> Array:
        return series.doubled(harmonics) if doubled and not model.doubled else harmonics

    A = block_diagonal(
        [common(m, m._constant_R()[..., None] if m.A is None else m.A) for m in models]
    )
    constant = all(model.A is None for model in models)
    kept = [(model, model._bases) for model in models if model._bases is not None]
    bases = None
    if kept and sum(model.order for model, _ in kept) == len(A):
        bases = Bases(
            kept[0][1].layout,
            series.stacked([common(model, part.right) for model, part in kept], axis=0),
            series.stacked([common(model, part.left) for model, part in kept], axis=0),
            max(part.fields for _, part in kept),
        )
    return ReducedModel(
        R=A[..., 0] if constant else None,
        A=None if constant else A,
        B=series.stacked([common(model, model.B) for model in models], axis=0),
        C=series.stacked([common(model, model.C) for model in models], axis=1),
        D=reduce(series.added, [common(model, model.D) for model in models]),
        omega=models[0].omega,
        doubled=doubled,
        real=all(model.real for model in models),
        exponents=np.concatenate([model.exponents for model in models]),
        own_exponents=np.concatenate([model.own_exponents for model in models]),
        method=models[0].method,
        unbounded=any(model.unbounded for model in models),
        _bases=bases,
    )


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Square periodic matrices along the diagonal of one."""
    count, size = max(depth(block) for block in blocks), sum(len(block) for block in blocks)
    joined = np.zeros((size, size, 2 * count + 1), complex)
    start = 0
    for block in blocks:
        stop = start + len(block)
        joined[start:stop, start:stop] = resized(block, count)
        start = stop
    return joined
