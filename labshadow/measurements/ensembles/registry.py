"""The ensembles that a stored run can name."""

from labshadow.measurements.ensembles.axes import AxisSettings
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.blocks import BlockSettings
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.ensembles.haar import UnitarySettings
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.measurements.ensembles.povm import POVMSettings
from labshadow.measurements.ensembles.shallow import ShallowSettings

ENSEMBLES: dict[str, type[Settings]] = {
    each.kind: each
    for each in (
        PauliSettings,
        UnitarySettings,
        AxisSettings,
        POVMSettings,
        CliffordSettings,
        ShallowSettings,
        BlockSettings,
    )
}
