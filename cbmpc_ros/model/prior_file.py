"""A prior as versioned JSON, keyed by the names of parameters and states."""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.document import Document
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior, check_covariance, independent_groups
from cbmpc_ros.model.section import Section
from cbmpc_ros.model.text import read_json
from cbmpc_ros.system import write_whole

VERSION = 1
_MOST_BYTES = 500_000_000


class _Block(Section):
    parameters: list[str] = Field(min_length=1)
    covariance: list[list[float]]


class _File(Section):
    format: Literal["cbmpc-prior"]
    version: Literal[1]
    task: str
    dt: float
    mean: dict[str, float]
    blocks: list[_Block]
    noise: dict[str, float]
    notes: dict[str, Any] = Field({})


def to_json(model: Model, prior: Prior, notes: dict[str, Any] | None = None) -> dict[str, Any]:
    """Describe a prior. `notes` say where it came from, and are never read back."""
    names = model.parameter_names
    return {
        "format": "cbmpc-prior",
        "version": VERSION,
        "task": model.name,
        "dt": model.dt,
        "mean": dict(zip(names, prior.mean.tolist(), strict=True)),
        "blocks": [
            {
                "parameters": [names[i] for i in group],
                "covariance": prior.block(group).tolist(),
            }
            for group in independent_groups(prior.covariance)
        ],
        "noise": dict(zip(model.output_names, prior.noise.tolist(), strict=True)),
        "notes": notes or {},
    }


def from_json(model: Model, data: Any, source: str) -> Prior:
    """Read a described prior, which must be for this model."""
    if not isinstance(data, dict) or data.get("format") != "cbmpc-prior":
        raise InputError(f"{source} is not a prior file. `cbmpc fit --out FILE` writes one.")
    if isinstance(data.get("version"), int) and data["version"] > VERSION:
        raise InputError(f"{source} has format version {data['version']}. Upgrade cbmpc_ros.")
    file = Document(source, data).validate(_File)
    index = {name: i for i, name in enumerate(model.parameter_names)}
    odd = (file.mean.keys() ^ index.keys()) | (file.noise.keys() ^ set(model.output_names))
    if odd or not np.isclose(file.dt, model.dt):
        reason = f"only one has '{min(odd)}'" if odd else f"its dt is {file.dt}, not {model.dt}"
        raise InputError(
            f"{source} is a prior for the task '{file.task}', and does not fit '{model.name}': "
            f"{reason}. Use the config that it was made for, or fit again."
        )
    listed = [name for block in file.blocks for name in block.parameters]
    if len(set(listed)) < len(listed) or set(listed) - index.keys():
        raise InputError(f"{source}: 'blocks' repeats a parameter or has one that 'mean' lacks.")
    if min(file.noise.values()) < 0:
        raise InputError(f"{source}: 'noise' holds a negative level. Give 0 or more.")
    covariance = sparse.lil_matrix((len(index), len(index)))
    for block in file.blocks:
        what = f"{source}: the covariance of the block with '{block.parameters[0]}'"
        group = [index[name] for name in block.parameters]
        matrix = as_array(block.covariance, (len(group), len(group)), what)
        check_covariance(matrix, what)
        covariance[np.ix_(group, group)] = matrix
    return Prior(
        np.array([file.mean[name] for name in index]),
        covariance.tocsr(),
        np.array([file.noise[name] for name in model.output_names]),
    )


def write_prior(path: Path, model: Model, prior: Prior, notes: dict[str, Any]) -> None:
    write_whole(path, json.dumps(to_json(model, prior, notes), indent=1).encode() + b"\n")


def read_prior(path: Path, model: Model) -> Prior:
    return from_json(model, read_json(path, _MOST_BYTES), str(path))
