"""A network on disk is one safetensors file, with its JSON record in the header. Nothing is pickled."""

import json
from collections.abc import Mapping

import numpy as np
import safetensors.numpy
import torch
from pydantic import BaseModel

from labshadow import _files
from labshadow._arrays import Array
from labshadow._records import Model
from labshadow.estimators.fit_files import FitFile


class ModelFile(FitFile[Model]):
    """A file that `save_model` wrote."""

    def __init__(self, path: _files.PathLike, model: type[Model]) -> None:
        super().__init__(path, model, "a model that labshadow saved")

    def _unpack(self, content: bytes) -> tuple[str | None, dict[str, Array]]:
        try:
            header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
            return header["__metadata__"]["labshadow"], safetensors.numpy.load(content)
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
            return None, {}

    def fill(self, network: torch.nn.Module) -> None:
        """Give a new network the stored weights."""
        shapes = {name: each.shape for name, each in network.state_dict().items()}
        stored = {name: each.shape for name, each in self.arrays.items() if np.isfinite(each).all()}
        self.require(stored == shapes, "its weights do not fit its network")
        network.load_state_dict({name: torch.tensor(each) for name, each in self.arrays.items()})


def save_model(
    path: _files.PathLike, record: BaseModel, tensors: Mapping[str, torch.Tensor], *, overwrite: bool = False
) -> None:
    """Write the file whole, then rename it."""
    arrays = {name: tensor.detach().cpu().contiguous().numpy() for name, tensor in tensors.items()}
    content = safetensors.numpy.save(arrays, metadata={"labshadow": record.model_dump_json()})
    _files.write_bytes(path, content, overwrite=overwrite)
