"""A prior as versioned JSON, keyed by the names of parameters and states."""

import json
import logging
from pathlib import Path
from typing import Any, Literal

import casadi as ca
import numpy as np
from pydantic import Field
from scipy import sparse

from cbmpc_ros.config.document import Document
from cbmpc_ros.config.section import Section
from cbmpc_ros.config.text import read_json
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior, check_covariance, independent_groups
from cbmpc_ros.model.signature import first_order, signature
from cbmpc_ros.system import write_whole

VERSION = 1
_MOST_BYTES = 500_000_000
_log = logging.getLogger(__name__)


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
    signature: dict[Literal["dynamics", "reward"], list[float]] = Field({})
    notes: dict[str, Any] = Field({})


def to_json(model: Model, prior: Prior, notes: dict[str, Any] | None = None) -> dict[str, Any]:
    """Describe a prior. `notes` say where it came from, and are never read back."""
    names = model.parameter_names
    groups = independent_groups(prior.covariance)
    # Sparse indexing is slow, and most blocks of a large prior are single parameters.
    variances = prior.covariance.diagonal()
    return {
        "format": "cbmpc-prior",
        "version": VERSION,
        "task": model.name,
        "dt": model.dt,
        "mean": dict(zip(names, prior.mean.tolist(), strict=True)),
        "blocks": [
            {
                "parameters": [names[i] for i in group],
                "covariance": (
                    prior.block(group) if group.size > 1 else variances[None, group]
                ).tolist(),
            }
            for group in groups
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
    differing = (file.mean.keys() ^ index.keys()) | (file.noise.keys() ^ set(model.output_names))
    if differing or not np.isclose(file.dt, model.dt):
        reason = f"its dt is {file.dt}, not {model.dt}"
        if differing:
            reason = f"only one has '{min(differing)}'"
        raise InputError(
            f"{source} is a prior for the task '{file.task}', and does not fit '{model.name}': "
            f"{reason}. Use the config that it was made for, or fit again with this one."
        )
    if file.signature:
        _check_signature(model, file, source)
    listed = [name for block in file.blocks for name in block.parameters]
    if len(set(listed)) < len(listed) or set(listed) - index.keys():
        raise InputError(f"{source}: 'blocks' repeats a parameter or has one that 'mean' lacks.")
    if min(file.noise.values()) < 0:
        raise InputError(f"{source}: 'noise' holds a negative level. Give 0 or more.")
    rows: list[int] = []
    columns: list[int] = []
    entries: list[float] = []
    for block in file.blocks:
        group = [index[name] for name in block.parameters]
        matrix = block.covariance
        if len(group) > 1 or list(map(len, matrix)) != [1] or matrix[0][0] < 0:
            what = f"{source}: the covariance of the block with '{block.parameters[0]}'"
            check_covariance(as_array(matrix, (len(group), len(group)), what), what)
        rows += [row for row in group for _ in group]
        columns += group * len(group)
        entries += [entry for row in matrix for entry in row]
    covariance = sparse.csr_matrix((entries, (rows, columns)), (len(index),) * 2, dtype=float)
    covariance.eliminate_zeros()
    return Prior(
        np.array([file.mean[name] for name in index]),
        covariance,
        np.array([file.noise[name] for name in model.output_names]),
    )


def _check_signature(model: Model, file: _File, source: str) -> None:
    """The same names can mean other things: a fitted correction belongs to what it corrects."""
    now = signature(model)

    def alike(part: str, found: list[float], wanted: dict[str, Any]) -> bool:
        return len(found) == len(wanted[part]) and np.allclose(found, wanted[part], 1e-7, 1e-9)

    for part, values in file.signature.items():
        if alike(part, values, now):
            continue
        if (earlier := first_order(model)) and alike(part, values, signature(earlier)):
            _log.warning(
                "%s was fitted to a first-order expansion of these dynamics, and is biased where "
                "a parameter is far from zero. Fit again to be sure.",
                source,
            )
        else:
            raise InputError(
                f"{source} was fitted to a model that differs from this one in its {part}. Use "
                "the settings under the file's `notes`, or fit again with this config."
            )


def write_prior(path: Path, model: Model, prior: Prior, notes: dict[str, Any]) -> None:
    """Write a prior, tied to the dynamics and, if it has learnt of it, to the reward."""
    learnt = np.flatnonzero(~np.isclose(prior.mean, model.prior.mean, rtol=1e-9, atol=0))
    rewards = ca.vertcat(model.stage_reward, model.terminal_reward)
    of_reward = learnt.size > 0 and depends(rewards, model.theta[learnt.tolist()])
    parts = signature(model)
    data = to_json(model, prior, notes)
    data["signature"] = {part: parts[part] for part in ("dynamics", "reward")[: 1 + of_reward]}
    write_whole(path, json.dumps(data, indent=1).encode() + b"\n")


def is_prior_file(path: Path) -> bool:
    """Say whether a file calls itself a prior. One that cannot be read does not."""
    try:
        data = read_json(path, _MOST_BYTES)
    except InputError:
        return False
    return isinstance(data, dict) and data.get("format") == "cbmpc-prior"


def read_prior(path: Path, model: Model) -> Prior:
    """Read a prior file for this model, or raise `InputError`."""
    return from_json(model, read_json(path, _MOST_BYTES), str(path))
