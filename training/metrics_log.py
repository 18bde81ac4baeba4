"""The loss and the score as a CSV file."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities import rank_zero_only

from torchdeblur import io


class MetricsLog(CSVLogger):
    """Lightning's CSV log, replaced atomically after each validation rather than rewritten in place."""

    def __init__(self, folder: Path, name: str) -> None:
        super().__init__(folder, name=name)
        self._rows: list[dict[str, Any]] = []

    @rank_zero_only
    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Nothing: the run's config file holds the settings."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self._rows.append({**metrics, "step": step})
        if "score" in metrics:
            self._write()

    @rank_zero_only
    def save(self) -> None:
        """Nothing: Lightning asks after every row, which is too often to write the whole file."""

    @rank_zero_only
    def finalize(self, status: str) -> None:
        if self._rows:
            self._write()

    def _write(self) -> None:
        path = Path(self.log_dir, "metrics.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
        with io.atomic_output(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, sorted({name for row in self._rows for name in row}))
            writer.writeheader()
            writer.writerows(self._rows)
