from .corrector.corrector import PAPER as PAPER
from .corrector.corrector import Corrector as Corrector
from .nsqst.state import NeuralState as NeuralState
from .nsqst.tomography import fit_nnqst as fit_nnqst
from .nsqst.tomography import fit_nsqst as fit_nsqst
from .schedules import ComputationalSchedule as ComputationalSchedule
from .schedules import NearlyDiagonalSchedule as NearlyDiagonalSchedule
