from .corrector.corrector import PAPER as PAPER
from .corrector.corrector import Corrector as Corrector
from .nsqst.from_bases import fit_nnqst as fit_nnqst
from .nsqst.from_shadows import fit_nsqst as fit_nsqst
from .nsqst.state import NeuralState as NeuralState
from .schedules import ComputationalSchedule as ComputationalSchedule
from .schedules import NearlyDiagonalSchedule as NearlyDiagonalSchedule
