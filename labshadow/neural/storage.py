"""A model on disk is one safetensors file, with its JSON record in the header. Nothing is pickled."""

import json
from collections.abc import Mapping

import safetensors
import safetensors.torch
import torch
from pydantic import BaseModel

from labshadow import _files
from labshadow.errors import InputError


def save_model(
    path: _files.PathLike, record: BaseModel, tensors: Mapping[str, torch.Tensor], *, overwrite: bool = False
) -> None:
    """Write the file whole, then rename it."""
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    content = safetensors.torch.save(plain, metadata={"labshadow": record.model_dump_json()})
    _files.write_bytes(path, content, overwrite=overwrite)


def load_model(
    path: _files.PathLike, model: type[_files.Model]
) -> tuple[_files.Model, dict[str, torch.Tensor]]:
    """The validated record, and the tensors on the CPU."""
    content = _files.read_bytes(path)
    try:
        tensors = safetensors.torch.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        record = header["__metadata__"]["labshadow"]
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise InputError(f"{path} is not a model that labshadow saved: {error}") from error
    return _files.parse_record(model, record, path), tensors
