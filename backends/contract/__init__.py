"""The contract that every adapter must keep, as checks that a lab can run on its own."""

from labshadow.backends.contract.bench import ContractError
from labshadow.backends.contract.checks import CHECKS
from labshadow.backends.contract.kit import BackendContract, ContractReport, check_backend, contract_shots

__all__ = ["CHECKS", "BackendContract", "ContractError", "ContractReport", "check_backend", "contract_shots"]
