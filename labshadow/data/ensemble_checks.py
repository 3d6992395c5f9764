"""Whether settings that a user brings can have come from the ensemble that their estimators invert."""

import numpy as np
from scipy.special import bdtr, bdtrc

from labshadow._arrays import Array, Bits
from labshadow.data.designs import look_drawn
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.settings import PauliSettings, Settings, UnitarySettings

#: The chance that truly random settings are doubted.
_FALSE_ALARM = 1e-6
_MOST_TABLEAU_BITS = 2**26


def ensemble_doubt(settings: Settings) -> str | None:
    """Why these settings do not look randomly drawn, and what to do; None if they do."""
    if isinstance(settings, PauliSettings) and not look_drawn(settings):
        return 'These bases do not look drawn with the stated probabilities. Pass probabilities, or design="fixed".'
    if isinstance(settings, UnitarySettings) and not _axes_look_isotropic(settings):
        return (
            "These rotations do not look Haar-random: their axes are not spread evenly over the Bloch sphere, "
            "so estimates are biased. Give Pauli bases as bases, and other chosen axes as a POVM."
        )
    if isinstance(settings, CliffordSettings) and not _cliffords_look_uniform(settings):
        return (
            "These Cliffords do not look drawn uniformly from the whole Clifford group, so estimates are "
            "biased. Draw them with CliffordSchedule, and give each one once, with all of its shots."
        )
    return None


def _axes_look_isotropic(settings: UnitarySettings) -> bool:
    """The snapshots are unbiased if the mean of n nᵀ over the axes n is a third of the identity."""
    axes = np.stack([2 * settings.effects(qubit)[:, 0, 1:] for qubit in range(settings.num_qubits)], axis=1)
    moments = np.einsum("sqa,sqb->qab", axes, axes) / len(axes) - np.eye(3) / 3
    exponent = np.log(12 * (settings.num_qubits + 1) / _FALSE_ALARM)
    for deviations, count in ((moments, len(axes)), (moments.mean(0), axes[..., 0].size)):
        # Bernstein's bound, for entries within 2/3 of their mean and of variance at most 2/9, as Pauli axes have.
        if np.abs(deviations).max() > np.sqrt(4 / 9 * exponent / count) + 4 / 9 * exponent / count:
            return False
    return True


def _x_images(settings: CliffordSettings) -> Bits:
    """(settings, 3, qubits, qubits): the X bits of U P U† for P = X, Y, Z on each qubit.

    A setting measures a Pauli whose image has none.
    """
    n = settings.num_qubits
    x, z = np.split(settings.tables()[:, :, :n], 2, axis=1)
    return np.stack([x, x ^ z, z], axis=1)


def _cliffords_look_uniform(settings: CliffordSettings) -> bool:
    """A uniform Clifford measures each Pauli with chance 1 / (2**n + 1), and a real basis with twice that."""
    n = settings.num_qubits
    step = -(-len(settings) * 4 * n**2 // _MOST_TABLEAU_BITS)
    images = _x_images(settings.select(slice(None, None, step)))
    count, chance = len(images), 1 / (2.0 ** min(n, 999) + 1)
    packed = np.packbits(images, axis=3)
    singles = ~packed.any(3)
    neighbours = (packed[:, :, None, :-1] == packed[:, None, :, 1:]).all(4)
    real = ~((images[:, 0] & images[:, 2]).sum(1) % 2).any(1)
    tails: list[Array] = []
    for hits, rate in ((singles, chance), (neighbours, chance), (real[:, None], 2 * chance)):
        seen = hits.sum(0).ravel()
        tails += [bdtr(seen, count, rate), bdtrc(seen - 1, count, rate)]
        tails.append(
            np.atleast_1d(bdtrc(hits.reshape(count, -1).any(1).sum() - 1, count, min(1, rate * len(seen))))
        )
    return bool(np.concatenate(tails).min() * sum(map(len, tails)) > _FALSE_ALARM)


def as_pauli_bases(settings: CliffordSettings) -> tuple[Bits, Bits] | None:
    """If every Clifford acts on each qubit alone: the bases that they measure, and where the sign is minus."""
    n, tables = settings.num_qubits, settings.tables()
    if (tables[:, :, :-1] & ~np.tile(np.eye(n, dtype=bool), (2, 2))).any():
        return None
    inverses = [settings.tableau(row).inverse() for row in range(len(settings))]
    measured = [[inverse.z_output(qubit) for qubit in range(n)] for inverse in inverses]
    bases = [[pauli[qubit] - 1 for qubit, pauli in enumerate(row)] for row in measured]
    return np.array(bases, np.uint8), np.array(
        [[pauli.sign == -1 for pauli in row] for row in measured], np.uint8
    )
