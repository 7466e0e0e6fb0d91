"""Writing an exported program as ONNX, and checking the file with onnxruntime."""

import logging
import warnings
from importlib.util import find_spec
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError

_TOLERANCE = 1e-3


def require_onnx() -> None:
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise InputError("writing ONNX needs the `onnx` extra: onnx, onnxscript and onnxruntime")


def write_onnx(
    program: torch.export.ExportedProgram,
    inputs: dict[str, Tensor],
    expected: Tensor,
    file: BinaryIO,
    bar: Any,
) -> None:
    import onnxruntime

    bar.update()
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    onnxruntime.disable_telemetry_events()
    onnxruntime.set_default_logger_severity(3)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # The runtime folds constants itself, in a fraction of the exporter's time.
            converted = torch.onnx.export(
                program,
                input_names=list(inputs),
                output_names=["output"],
                optimize=False,
                verbose=False,
            )
        assert converted is not None
        file.write(data := converted.model_proto.SerializeToString())
        bar.update()
        bar.set_description("checking")
        session = onnxruntime.InferenceSession(data, providers=["CPUExecutionProvider"])
        (output,) = session.run(None, {name: x.numpy() for name, x in inputs.items()})
    except Exception as error:  # the converter and the runtime each have errors of their own
        while error.__cause__ is not None and isinstance(error.__cause__, Exception):
            error = error.__cause__
        raise InputError(f"ONNX cannot hold this model ({str(error)[:300]}); use .pt2") from error
    if not (difference := np.abs(output - expected.numpy()).max()) <= _TOLERANCE:
        raise InputError(f"onnxruntime's output is off by {difference:.2g}, so nothing was written")
