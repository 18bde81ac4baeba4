"""The noise rule's data module: labelled cases, which are slow to make, and so can be kept in a folder."""

import random
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import pytorch_lightning as pl
import safetensors.torch
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

import torchdeblur as td
from torchdeblur._utils.checks import one_of, positive, whole_number
from torchdeblur._utils.errors import InputError
from torchdeblur._utils.messages import recorded_notes
from torchdeblur.blind.qml.family import FAMILIES as MODELS
from torchdeblur.io.atomic import atomic_output
from torchdeblur.noise.features import gather_evidence
from torchdeblur.pipeline.plan import variant
from torchdeblur.simulate.draws import Draws, seeded

from . import sources
from .rule_cases import Case, Cases
from .rule_labels import Labelled, label_both, label_found, label_given, label_own, searched
from .sources import ImageFile

Kind = Literal[
    "signals",
    "images",
    "volumes",
    "stars",
    "stacks",
    "cheap",
    "cameras",
    "patterned",
    "textured",
    "shaken",
    "scattered",
    "refined",
]

_CPU = torch.device("cpu")
# The cases that share their shapes, and are labelled together.
_CHUNK = 32
# The least side of an image that scenes are cut from.
_LEAST_SIDE = 64
# Labels are kept within this range of dB.
_GAINS = (-30.0, 40.0)


class Lessons(NamedTuple):
    """Pairs of a case and a solver's family, as an index into `FAMILIES`. See `Labelled` for the rest."""

    features: Tensor
    family: Tensor
    gains: Tensor
    causes: Tensor
    advantage: Tensor
    decoding: Tensor

    @staticmethod
    def of(cases: Labelled) -> "Lessons":
        """One for each solver that was run on each case."""
        found = bool(cases.found[0])
        valid = cases.valid & _small_holes(cases.observed)
        features = gather_evidence(
            cases.observed, valid.float(), cases.psf, cases.suspect & valid, found=found
        ).features
        rows, family = (~cases.gains[..., 0, 0].isnan()).nonzero().T
        gains = cases.gains[rows, family].nan_to_num(_GAINS[0]).clamp(*_GAINS)
        return Lessons(
            features[rows], family, gains, cases.causes[rows], cases.advantage[rows], cases.decoding[rows]
        )


def _small_holes(observed: Tensor) -> Tensor:
    """False at a few pixels, or along a column, of some cases. The advice should not change for them."""
    draws, each = Draws(observed.numel(), observed.device), (len(observed), *[1] * (observed.ndim - 1))
    pixels = draws.uniform(0, 1, *observed.shape) < draws.log_uniform(1e-4, 0.01, *each) * draws.chance(
        0.15, *each
    )
    columns = draws.uniform(0, observed.shape[-1], *each[:-1], observed.shape[-1]) < draws.chance(0.1, *each)
    return ~(pixels | columns)


class RuleData(pl.LightningDataModule):
    """Flawed cases from `td.simulate`, each labelled by running solvers at every choice that the rule has.

    Args:
        folder: Sharp images, which generated scenes are mixed with. Without one, the photographs that
            PyWavelets ships.
        chunks: How many chunks of up to 32 cases to make of each kind. `"signals"`, `"images"`,
            `"volumes"`, `"stars"`, `"stacks"`, `"cameras"`, `"textured"` and `"patterned"` (in their noise)
            come with a PSF, and so does `"cheap"`, which only the Wiener filter labels. `"shaken"` is for
            `BlindMotion`, `"scattered"` for `QML`, and `"refined"` for `BlindRichardsonLucy`.
        cache: A folder that keeps the labelled chunks for the next run, since they take nearly all the time.
            Empty it after a change to the images, a flaw or a solver.
        batch_size: The pairs of a case and a solver in a batch.
        batches: The batches in an epoch, which ends with a validation.
        validation_share: The fraction of the chunks that is held out.
        workers: Make the chunks in this many processes, on the CPU. Without any they are made on the
            trainer's device.
        seed: The seed of every chunk, and of the split.

    Raises:
        ValueError: A kind is unknown, or there are fewer than two chunks.

    Shape:
        A batch is a named tuple, whose fields have the pairs on their first axis.

    Examples:
        >>> data = RuleData(chunks={"cheap": 2})
        >>> data.setup()
        >>> data.training.gains.shape[1:]
        torch.Size([11, 6])
    """

    def __init__(
        self,
        folder: str | None = None,
        *,
        chunks: dict[str, int] | None = None,
        cache: str | None = None,
        batch_size: int = 256,
        batches: int = 250,
        validation_share: float = 0.08,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = dict.fromkeys(get_args(Kind), 1) if chunks is None else chunks
        self.chunks: list[tuple[Any, int]] = [
            (one_of("chunks", kind, get_args(Kind)), number)
            for kind, count in counts.items()
            for number in range(whole_number(kind, count, 0))
        ]
        if len(self.chunks) < 2:
            raise InputError("chunks must add up to at least 2, since one is held out")
        self.folder, self.cache = folder, cache
        self.batch_size, self.batches = (
            whole_number("batch_size", batch_size),
            whole_number("batches", batches),
        )
        self.validation_share = positive("validation_share", validation_share)
        self.workers, self.seed = whole_number("workers", workers, 0), whole_number("seed", seed, 0)
        self.training: Any = None

    def setup(self, stage: str | None = None) -> None:
        """Make or read the chunks, and split them into training and validation sets.

        Args:
            stage: Lightning's stage; unused.
        """
        if self.training is not None:
            return
        kind = sources.ImageKind(False, (_LEAST_SIDE,) * 2)
        files = (
            sources.shipped(kind)
            if self.folder is None
            else sources.from_folder(self.folder, "*", None, kind)
        )
        device = self.trainer.strategy.root_device if self.trainer and not self.workers else _CPU
        chunks = _Chunks(files, self.chunks, self.cache, self.seed, device)
        made = [
            chunk
            for chunk in DataLoader(chunks, None, num_workers=self.workers, collate_fn=_as_arrays)
            if chunk
        ]
        random.Random(self.seed).shuffle(made)
        held = min(max(1, round(self.validation_share * len(made))), len(made) - 1)
        self.validation, self.training = (
            Lessons._make(torch.cat([*map(torch.from_numpy, fields)]) for fields in zip(*part, strict=True))
            for part in (made[:held] or made, made[held:])
        )

    def train_dataloader(self) -> DataLoader:
        """Build the training loader.

        Returns:
            A loader of `batches` random batches.
        """
        return DataLoader(_Batches(self.training, self.batch_size, self.batches), None)

    def val_dataloader(self) -> DataLoader:
        """Build the validation loader.

        Returns:
            A loader of one batch, with all that is held out.
        """
        return DataLoader([self.validation], None)  # type: ignore[arg-type]


class _Chunks(Dataset[Lessons | None]):
    def __init__(
        self,
        files: Sequence[ImageFile],
        chunks: list[tuple[Kind, int]],
        cache: str | None,
        seed: int,
        device: torch.device,
    ) -> None:
        self.files, self.chunks, self.cache, self.seed, self.device = files, chunks, cache, seed, device

    def __len__(self) -> int:
        return len(self.chunks)

    @torch.no_grad()
    def __getitem__(self, index: int) -> Lessons | None:
        kind, number = self.chunks[index]
        path = Path(self.cache, f"{kind}-{self.seed}-{number}.safetensors") if self.cache else None
        if path and path.exists():
            tensors = safetensors.torch.load_file(path)
        else:
            cases = make_chunk(self.files, kind, self.seed, number, self.device)
            tensors = (
                {name: field.cpu().contiguous().clone() for name, field in cases._asdict().items()}
                if cases
                else {}
            )
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_output(path) as temporary:
                    temporary.write_bytes(safetensors.torch.save(tensors))
        return Lessons.of(Labelled(**tensors)) if tensors else None


class _Batches(Dataset[Lessons]):
    def __init__(self, lessons: Lessons, size: int, count: int) -> None:
        self.lessons, self.size, self.count = lessons, size, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Lessons:
        rows = torch.randint(len(self.lessons.family), (self.size,))
        return Lessons._make(field[rows] for field in self.lessons)


def _as_arrays(lessons: Any) -> list[Any]:
    """A tensor from a worker would keep a file open for as long as it lives, and there are thousands."""
    return [field.numpy() for field in lessons or ()]


def make_chunk(
    files: Sequence[ImageFile], kind: Kind, seed: int, number: int, device: torch.device = _CPU
) -> Labelled | None:
    """Some labelled cases of one kind. They depend on nothing but the arguments."""
    choice = random.Random(f"{kind} {seed} {number}")
    with seeded(device, choice.getrandbits(32)), torch.no_grad(), recorded_notes(quiet=True):
        return _KINDS[kind](Cases(files, choice, device), choice)


def _cameras(cases: Cases, choice: random.Random) -> Labelled:
    return label_both(cases.photographs(_CHUNK), lambda some, family: label_given(some, choice, only=family))


def _patterned(cases: Cases, choice: random.Random) -> Labelled:
    dims = 3 if choice.random() < 0.12 else 2
    return label_given(cases.patterned(_CHUNK, dims), choice, only="network" if dims == 2 else "variational")


def _shaken(cases: Cases, choice: random.Random) -> Labelled | None:
    side, linear = choice.choice((96, 112, 128, 128, 144, 176, 256, 256)), choice.random() < 0.55
    search = variant(td.BlindMotion(), uses_rule=False).to(cases.draws.device)
    pictures = cases.shaken(_CHUNK if side < 200 else -(-_CHUNK // 2), side, cameras=0.7 if linear else 0.3)
    if not (found := searched(pictures, search, linear=linear)):
        return None
    return label_both(found, label_found) if linear else label_found(found, "network", "variational")


def _scattered(cases: Cases, choice: random.Random) -> Labelled:
    model: Any = choice.choice((None, None, *MODELS, "lorentzian"))
    solver = td.QML(family=model) if choice.random() < 0.5 else td.load("qml-photographs", family=model)
    solve = variant(solver, uses_rule=False).to(cases.draws.device).solve
    return label_own(
        cases.scattered(_CHUNK),
        "fitted" if model else "inverse",
        lambda case: solve(case.observed, history=False),
    )


def _refined(cases: Cases, choice: random.Random) -> Labelled:
    dims = choice.choice((1, 2, 2, 2, 2, 2, 2, 3))
    solver = variant(td.BlindRichardsonLucy(spatial_dims=dims), uses_rule=False)

    def solve(case: Case) -> td.Result:
        return solver.solve(
            case.observed, case.psf, mask=case.valid, background=case.background, history=False
        )

    return label_own(cases.given(_CHUNK, dims), "refined", solve)


_KINDS: dict[Kind, Callable[[Cases, random.Random], Labelled | None]] = {
    "signals": lambda cases, choice: label_given(cases.given(_CHUNK, 1), choice),
    "images": lambda cases, choice: label_given(cases.given(_CHUNK, 2), choice),
    "volumes": lambda cases, choice: label_given(cases.given(_CHUNK, 3), choice),
    "stars": lambda cases, choice: label_given(cases.star_fields(_CHUNK), choice, slow=0.5),
    "stacks": lambda cases, choice: label_given(cases.stacks(-(-_CHUNK // 2)), choice, slow=0.4),
    "cheap": lambda cases, choice: label_given(cases.given(_CHUNK, 2), choice, only="linear"),
    "cameras": _cameras,
    "patterned": _patterned,
    "textured": lambda cases, choice: label_given(cases.textured(_CHUNK), choice, slow=0.3),
    "shaken": _shaken,
    "scattered": _scattered,
    "refined": _refined,
}
