from .corrector import PAPER as PAPER
from .corrector import Corrector as Corrector
from .nnqst import ComputationalSchedule as ComputationalSchedule
from .nnqst import NearlyDiagonalSchedule as NearlyDiagonalSchedule
from .nnqst import fit_nnqst as fit_nnqst
from .nsqst import fit_nsqst as fit_nsqst
from .nsqst_state import NeuralState as NeuralState
