"""The derivative of a function that was written with plain NumPy, by handing its operations to autograd."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from labshadow._arrays import Complexes, Floats


def derivative(function: Callable[..., Any], matrix: Complexes, copies: int, weights: Floats) -> Complexes:
    """The Hermitian G for which `weights @ function(matrix, ..., matrix)` changes by tr(G δ) with a Hermitian δ.

    >>> derivative(lambda a, b: np.trace(a @ b), np.diag([1, 2 + 0j]), 2, np.ones(1)).real
    array([[2., 0.],
           [0., 4.]])
    """
    import autograd

    def total(box: Any) -> Any:
        values = _called("array", function(*[_Followed(box)] * copies))
        if not autograd.tracer.isbox(values.box):
            raise TypeError("The result has lost track of the matrices.")
        return np.sum(np.real(np.ravel(values)) * weights).box

    found = autograd.grad(total)(matrix)
    return np.asarray((found.T + found.conj()) / 2)


def _boxes(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return type(given)(map(_boxes, given))
    return given.box if isinstance(given, _Followed) else given


def _called(function: Any, *arguments: Any, **options: Any) -> Any:
    import autograd.numpy

    if function == "vdot":  # for which autograd has no rule
        return np.sum(np.conjugate(np.ravel(arguments[0])) * np.ravel(arguments[1]))
    if isinstance(function, str):
        function = getattr(autograd.numpy, function.replace("conjugate", "conj"))
    return _Followed(function(*_boxes(arguments), **options))


class _Followed(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array. Whatever would take its numbers out of autograd's sight raises an error."""

    def __init__(self, box: Any) -> None:
        self.box = box

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        return _called(function.__name__, *inputs) if method == "__call__" else NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _called(function.__name__, *arguments, **options)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError

    def __len__(self) -> int:
        return len(self.box)

    def __getitem__(self, index: Any) -> "_Followed":
        return _Followed(self.box[index])

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag", "T"):
            return _called(name.replace("T", "transpose"), self)
        if name.startswith("_"):
            raise AttributeError(name)
        own = getattr(self.box, name, None)
        if own is None:
            return partial(_called, name, self)
        return partial(_called, own) if callable(own) else own
