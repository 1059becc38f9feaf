"""One run's TensorBoard event file.

`SummaryWriter` spends a record, a file open and a thread hand-over on each scalar. Here a whole
step is one buffered record, which is what lets a small problem be logged at all cheaply.
"""

import itertools
import math
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import metadata as layout_metadata
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from torchnum.errors import InputError, warn
from torchnum.storage import StrPath

Layout = Mapping[str, Mapping[str, Sequence[str]]]  # section -> chart -> patterns of tags

_BINS = 30  # as many as the dashboard draws
_FLUSH_SECONDS = 2.0
_LARGEST = float(np.finfo(np.float32).max)  # the dashboard works in float32


class EventFile:
    """Writes in `log_dir`, or in `log_dir/run-2`, `run-3`, ... once a run is already there."""

    def __init__(self, log_dir: StrPath) -> None:
        try:
            self.folder, self._file = _claim(Path(log_dir))
        except OSError as error:
            raise InputError(
                f"cannot write logs in log_dir {log_dir}: {error.strerror}; choose another folder"
            ) from None
        self._flushed, self._broken = -math.inf, False
        self._write(Event(file_version="brain.Event:2"))

    def scalars(self, step: int, scalars: Mapping[str, float]) -> None:
        event = Event(step=step)
        for tag, value in scalars.items():
            event.summary.value.add(tag=tag, simple_value=value)
        self._write(event)

    def histograms(self, step: int, samples: Mapping[str, np.ndarray]) -> None:
        event = Event(step=step)
        for tag, values in samples.items():
            finite = values[np.isfinite(values)]
            if finite.size:
                event.summary.value.add(tag=tag, histo=_histogram(finite))
        if event.summary.value:
            self._write(event)

    def hyperparameters(self, hparams: Mapping[str, object]) -> None:
        plain = {str(name): _plain(value) for name, value in hparams.items() if value is not None}
        self._write(Event(summary=hparams_pb(plain, trial_id=str(self.folder))))

    def layout(self, sections: Layout) -> None:
        layout = layout_pb2.Layout()
        for section, charts in sections.items():
            category = layout.category.add(title=section)
            for title, tags in charts.items():
                category.chart.add(title=title).multiline.tag.extend(tags)
        summary = Summary()
        value = summary.value.add(
            tag=layout_metadata.CONFIG_SUMMARY_TAG,
            metadata=layout_metadata.create_summary_metadata(),
        )
        value.tensor.dtype = DT_STRING
        value.tensor.string_val.append(layout.SerializeToString())
        self._write(Event(summary=summary))

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            self._give_up(error)

    def _write(self, event: Event) -> None:
        if self._broken:
            return
        event.wall_time = now = time.time()
        try:
            self._file.write(_record(event.SerializeToString()))
            if now - self._flushed >= _FLUSH_SECONDS:
                self._file.flush()
                self._flushed = now
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        """A full disk should cost the log, not the run."""
        if not self._broken:
            self._broken = True
            warn(f"stopped logging to {self.folder}: {error.strerror}")


def _record(data: bytes) -> bytes:
    """A TFRecord. TensorBoard's writer takes the checksums in Python, which is slow."""
    return _with_checksum(len(data).to_bytes(8, "little")) + _with_checksum(data)


def _with_checksum(data: bytes) -> bytes:
    crc = google_crc32c.value(data)
    masked = ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32
    return data + masked.to_bytes(4, "little")


def _claim(log_dir: Path) -> tuple[Path, BinaryIO]:
    """TensorBoard draws all the files of one folder as one curve, so find a folder to ourselves."""
    name = f"events.out.tfevents.{int(time.time())}.{secrets.token_hex(4)}"
    log_dir.mkdir(parents=True, exist_ok=True)
    if not any(log_dir.glob("*tfevents*")):
        file = (log_dir / name).open("xb")
        if len(list(log_dir.glob("*tfevents*"))) == 1:
            return log_dir, file
        file.close()  # another run started at the same moment
        (log_dir / name).unlink()
    numbers = itertools.count(2)
    while True:
        folder = log_dir / f"run-{next(numbers)}"
        with suppress(FileExistsError):
            folder.mkdir()
            return folder, (folder / name).open("xb")


def _histogram(finite: np.ndarray) -> HistogramProto:
    values = finite.clip(-_LARGEST, _LARGEST, dtype=np.float64)
    low, high = values.min(initial=0), values.max()  # from 0, or rounding noise would fill the axis
    if low < high:
        bins = ((values - low) / (high - low) * _BINS).astype(np.intp).clip(max=_BINS - 1)
        counts, limits = np.bincount(bins), np.linspace(low, high, _BINS + 1)[1:]
    else:
        counts, limits = np.array([values.size]), np.array([high])
    return HistogramProto(
        min=low,
        max=high,
        num=values.size,
        sum=values.sum(),
        sum_squares=np.square(values).sum(),
        bucket=counts.tolist(),
        bucket_limit=limits.tolist(),
    )


def _plain(value: object) -> bool | int | float | str:
    """The dashboard's table travels as JSON, which has no room for infinity or objects."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, int | float) and math.isfinite(value):
        return value
    return str(value)
