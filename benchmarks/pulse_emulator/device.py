"""Two uncoupled qubits on Qibolab's emulator, which integrates their master equation under the pulses."""

import qibolab as ql
from qibolab.instruments.emulator import DriveEmulatorConfig, EmulatorController, HamiltonianConfig

FREQUENCIES = (3.2e9, 3.5e9)  # Hz
RABI_FREQUENCY = 100e6  # Hz, at amplitude 1
PULSE_NS, T1_NS, T2_NS = 20, 80_000, 60_000


def two_qubits(strength: float = 1.0) -> ql.Platform:
    """The platform, with every drive pulse's amplitude at `strength` times its right value."""
    envelope = ql.Gaussian(rel_sigma=0.25)
    amplitude = strength * 0.5 / (RABI_FREQUENCY * 1e-9 * envelope.i(PULSE_NS).sum())  # half a Rabi cycle
    qubits = {name: ql.Qubit.default(name, ["drive", "acquisition"]) for name in range(len(FREQUENCIES))}
    channels, configs, natives, levels = {}, {}, {}, {}
    for (name, qubit), frequency in zip(qubits.items(), FREQUENCIES, strict=True):
        channels[qubit.drive] = ql.IqChannel(mixer=None, lo=None)
        channels[qubit.acquisition] = ql.AcquisitionChannel()
        configs[qubit.drive] = DriveEmulatorConfig(frequency=frequency, rabi_frequency=RABI_FREQUENCY)
        configs[qubit.acquisition] = ql.AcquisitionConfig(delay=0, smearing=0)
        natives[name] = {
            "RX": [(qubit.drive, ql.Pulse(duration=PULSE_NS, amplitude=amplitude, envelope=envelope))],
            "MZ": [(qubit.acquisition, ql.Acquisition(duration=PULSE_NS))],
        }
        levels[name] = {"frequency": frequency, "t1": {(0, 1): T1_NS}, "t2": {(0, 1): T2_NS}}
    configs["hamiltonian"] = HamiltonianConfig(qubits=levels)
    ql.ConfigKinds.extend([DriveEmulatorConfig, HamiltonianConfig])
    return ql.Platform(
        name="two qubits",
        parameters=ql.Parameters(configs=configs, native_gates={"single_qubit": natives}),
        instruments={"emulator": EmulatorController(address="", channels=channels)},
        qubits=qubits,
    )
