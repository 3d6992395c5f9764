"""From purities and the like to entropies."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from labshadow.caveats import Caveat, collected
from labshadow.estimators.estimate import Estimate


def in_bits(base: Estimate, names: tuple[str, ...], factor: float = 1.0) -> Estimate:
    """-`factor` log2 of each number. Its interval is the number's own, mapped, and so holds near 0 too."""
    with collected():
        found: Estimate = np.log2(cast("Any", base)) * -factor
    notes = []
    rows = zip(base.names, names, *map(np.ravel, (base.value, base.stderr, base.interval()[0])), strict=True)
    for place, (what, name, value, stderr, low) in enumerate(rows):
        if low <= 0:
            start = np.ravel(found.interval()[0])[place]
            said = f"The {what} came out as {value:.3g} ± {stderr:.2g}, which"
            reach = f"The interval of the {name} is open-ended{f', from {start:.3g} up' * bool(np.isfinite(start))}."
            code, cause = (
                ("not-smooth", "is compatible with 0") if value > 0 else ("no-answer", "has no logarithm")
            )
            notes.append(Caveat(code, f"{said} {cause}. {reach} Take more shots.", name))
    return replace(found, names=names, notes=(*base.notes, *notes), methods=base.methods)
