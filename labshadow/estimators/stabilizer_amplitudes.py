"""A released import path for `labshadow.states.stabilizer_amplitudes`."""

from labshadow.states.stabilizer_amplitudes import *  # noqa: F403
