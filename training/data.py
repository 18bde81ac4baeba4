"""The data module: crops of sharp images, blurred and made noisy afresh on the training device."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Literal, get_args

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchdeblur._utils.checks import flag, one_of, positive, whole_number
from torchdeblur._utils.errors import InputError
from torchdeblur.pipeline.pairs import fitted_kernel
from torchdeblur.simulate.psfs import Family

from . import sources
from .degradation import made_batches
from .examples import Example
from .kernels import read_kernels
from .loading import Batches, Onwards
from .scenes import Cropping, Scenes

# A kernel is fitted to at most this many pairs.
_FITTED_PAIRS = 8
_CPU = torch.device("cpu")


class ImageData(pl.LightningDataModule):
    """Sharp images under random blurs with open borders, split by file, with a fixed validation set.

    By default every channel or plane of a file is a grey image of its own. Training batches are made on the
    trainer's device, many at a time. There a batch depends only on the seed and its number, so a run is the
    same whether or not it was interrupted. The validation set is made on the CPU, and is the same everywhere.

    Args:
        folder: A folder of sharp images in any format that `td.io` reads. With neither this nor
            `dataset`, the photographs that PyWavelets ships.
        dataset: A torchvision dataset, in place of `folder`.
        pattern: Use only the files whose names match this.
        blurred: A folder of real blurred images, with the names of the sharp ones. Their exposure, and a
            shift of up to 16 pixels, are matched to those. Without `psf`, one kernel of up to the greatest
            `kernel_size` is fitted to the pairs, and is trained and saved with the solver.
        psf: A PSF file, or a folder of them to draw from, in place of random kernels. With `blurred`, a
            folder has one for each pair, of the same name.
        blurs: The families to draw kernels from; name one twice to draw it twice as often.
        kernel_size: The least and greatest support of the kernels.
        noise: `"gaussian"`, `"poisson"`, `"rounding"` to 8 bits, or `"none"`.
        sigma: The range of the Gaussian noise's standard deviation for an image in [0, 1], or one value.
        photons: The range of the photon count at an intensity of 1, or one value.
        crop: The side of the sharp crops.
        turn: Flip and transpose the crops. Switch it off for text, or wherever direction matters.
        batch_size: The crops in a batch, in each process.
        batches: The batches in an epoch, which ends with a validation.
        validation_share: The fraction of the files that is held out.
        validation_batches: The size of the validation set.
        workers: Make the batches one by one on the CPU, in this many processes. That pays only where files
            are slow to read and too many to keep.
        seed: The seed of the split and of every batch.
        colour: Keep the three channels of each file together.
        depth: Train on 3-D stacks, in crops of this many planes. Random kernels are then Gaussians.
        sharp: False if the images are blurred already, by `psf`; see `SelfSupervised`.
        round_like_files: Round each frame to its file's grey levels, as the files that are restored will be.
        unrounded_share: The fraction of the frames that are left out of any rounding.
        grain: Add white noise of up to this level to each sharp crop, so that a blind solver cannot rely on
            the files' own.
        camera_share: The fraction of the batches that are made as by a camera: blurred in linear light,
            with the noise of `photons`, clipped, saved as JPEG, and at times with a slightly wrong kernel.
            A fifth of them are blurred after encoding, as by an editor.
        validation_pattern: Hold out the files whose names match this, in place of `validation_share`.
        grey_fraction: With `colour`, the fraction of the batches that are made grey. Grey files are then used
            too, as three equal channels; if there are no others, every batch is grey.
        zoom: Reduce each crop by a random factor from 1 down to this, which also hides a file's compression.
        favour_detail: Draw files by their area, and detailed crops more often than smooth ones.
        jitter: Vary the training crops' gamma, saturation and order of channels, and clip them to [0, 1].
        generated_fraction: The fraction of the training crops that are generated shapes, text and lights.

    Raises:
        ValueError: Both `folder` and `dataset` are given, `blurred` is given without `folder`, or a
            setting is outside its range.

    Shape:
        A batch is a named tuple. For kernels of side k, a frame's side is n = crop − k + 1, or `crop` for
        real pairs.

        - observed, truth, noise: `(batch_size, C, n, n)`.
        - psf: `(batch_size, 1, k, k)`.
        - scene: `(batch_size, C, crop, crop)`.

    Examples:
        Each frame is its scene, blurred by its PSF, plus noise of the requested level.

        >>> data = ImageData(kernel_size=(9, 9), sigma=(0.02, 0.02), crop=64)
        >>> data.setup()
        >>> batch = next(iter(data.val_dataloader()))
        >>> batch.observed.shape
        torch.Size([4, 1, 56, 56])
        >>> round(float((batch.observed - simulate.blur(batch.scene, batch.psf)).std()), 2)
        0.02
    """

    def __init__(
        self,
        folder: str | None = None,
        *,
        dataset: Dataset | None = None,
        pattern: str = "*",
        blurred: str | None = None,
        psf: str | None = None,
        blurs: Sequence[Family] = ("gaussian", "disk", "shake"),
        kernel_size: tuple[int, int] = (9, 21),
        noise: Literal["gaussian", "poisson", "rounding", "none"] = "gaussian",
        sigma: tuple[float, float] | float = (0.003, 0.05),
        photons: tuple[float, float] | float = (1000.0, 30000.0),
        crop: int = 96,
        turn: bool = True,
        batch_size: int = 4,
        batches: int = 100,
        validation_share: float = 0.1,
        validation_batches: int = 8,
        workers: int = 0,
        seed: int = 0,
        colour: bool = False,
        depth: int | None = None,
        sharp: bool = True,
        round_like_files: bool = False,
        unrounded_share: float = 0.0,
        grain: float = 0.0,
        camera_share: float = 0.0,
        validation_pattern: str | None = None,
        grey_fraction: float = 0.0,
        zoom: float = 1.0,
        favour_detail: bool = False,
        jitter: bool = False,
        generated_fraction: float = 0.0,
    ) -> None:
        super().__init__()
        if folder is not None and dataset is not None:
            raise InputError("give either folder or dataset, not both")
        if blurred is not None and folder is None:
            raise InputError("real pairs need the sharp images in folder")
        if not sharp and (psf is None or blurred is not None or (folder is None and dataset is None)):
            raise InputError(
                "without sharp images, give the blurred ones as --data and their PSF as --data.psf"
            )
        self.colour, self.sharp = flag("colour", colour), flag("sharp", sharp)
        self.depth = None if depth is None else whole_number("depth", depth)
        self.round_like_files = flag("round_like_files", round_like_files)
        self.unrounded_share = positive("unrounded_share", unrounded_share, or_zero=True)
        self.camera_share = positive("camera_share", camera_share, or_zero=True)
        self.grey_fraction = _fraction("grey_fraction", grey_fraction)
        self.generated_fraction = _fraction("generated_fraction", generated_fraction)
        self.zoom = _fraction("zoom", positive("zoom", zoom))
        self.favour_detail, self.jitter = flag("favour_detail", favour_detail), flag("jitter", jitter)
        self.validation_pattern = validation_pattern
        for_pictures = {
            "camera_share": camera_share,
            "grey_fraction": grey_fraction,
            "generated_fraction": generated_fraction,
            "zoom": zoom != 1,
            "jitter": jitter,
        }
        for name, used in for_pictures.items():
            if used and (depth is not None or blurred is not None or not sharp):
                raise InputError(f"{name} needs sharp 2-D pictures, and no blurred ones")
        if grey_fraction and not colour:
            raise InputError("grey_fraction needs colour; without that, every batch is grey")
        self.grain = positive("grain", grain, or_zero=True)
        self.folder, self.dataset, self.pattern = folder, dataset, pattern
        self.blurred, self.psf = blurred, psf
        if not blurs:
            raise InputError(f"blurs must name at least one of {', '.join(get_args(Family))}")
        self.blurs = [one_of("blurs", name, get_args(Family)) for name in blurs]
        self.kernel_size = sorted(whole_number("kernel_size", size, 5) for size in kernel_size)
        self.noise = one_of("noise", noise, ("gaussian", "poisson", "rounding", "none"))
        self.sigma, self.photons = _range("sigma", sigma), _range("photons", photons)
        self.crop, self.turn = whole_number("crop", crop), turn
        self.batch_size = whole_number("batch_size", batch_size)
        self.batches = whole_number("batches", batches)
        self.validation_share = positive("validation_share", validation_share)
        self.validation_batches = whole_number("validation_batches", validation_batches)
        self.workers, self.seed = whole_number("workers", workers, 0), whole_number("seed", seed, 0)
        # The measured PSFs, `(count, *kernel)`, or the one that was fitted to the pairs.
        self.kernels: Tensor | None = None
        # The epochs that a resumed run has behind it. Workers start before the trainer knows them.
        self.first_epoch = 0
        self.training_files: list[sources.ImageFile] = []
        self.validation_files: list[sources.ImageFile] = []

    @property
    def crop_shape(self) -> tuple[int, ...]:
        """The shape of a sharp crop."""
        return (self.crop, self.crop) if self.depth is None else (self.depth, self.crop, self.crop)

    @property
    def learns_psf(self) -> bool:
        """Whether these are real pairs whose PSF is not known."""
        return self.blurred is not None and self.psf is None

    @property
    def rounds(self) -> bool:
        """Whether frames are rounded to 8 bits or fewer."""
        coarse = any(source.load().step > 1 / 256 for source in self.validation_files)
        return self.noise == "rounding" or (self.round_like_files and coarse)

    def setup(self, stage: str | None = None) -> None:
        """Find and check the files, and split them into training and validation sets.

        Args:
            stage: Lightning's stage; unused.

        Raises:
            FileNotFoundError: A folder or the PSF file does not exist.
            ValueError: No image is usable, the PSF has other axes than the crops, `crop` is too small for
                the kernels, or `validation_pattern` matches no file or all of them.
        """
        if self.training_files:
            return
        shape = self.crop_shape
        named = None if self.psf is None else read_kernels(self.psf, len(shape))
        self.kernels = None if named is None else torch.stack(list(named.values()))
        largest = [self.kernel_size[-1]] * len(shape) if self.kernels is None else self.kernels.shape[1:]
        for name, length, size in zip(("depth", "crop", "crop")[-len(shape) :], shape, largest, strict=True):
            if self.blurred is None and length < size + 8:
                raise InputError(
                    f"a {name} of {length} is too small for kernels of {size}: it needs {size + 8}"
                )
        kind = sources.ImageKind(self.colour, shape, grey_too=self.grey_fraction > 0)
        if self.folder is not None:
            found = sources.from_folder(self.folder, self.pattern, self.blurred, kind, named)
        else:
            found = (
                sources.shipped(kind) if self.dataset is None else sources.from_dataset(self.dataset, kind)
            )
        self.training_files, self.validation_files = self._split(found)
        if kind.grey_too:
            self.colour = any(file.load().values.shape[2] == 3 for file in found)
        if self.learns_psf:
            pairs = [file.load().values[0] for file in self.training_files[:_FITTED_PAIRS]]
            self.kernels = fitted_kernel(
                [(blurred, sharp) for sharp, blurred in pairs], len(shape), self.kernel_size[-1] | 1
            )[None]

    def _split(
        self, found: list[sources.ImageFile]
    ) -> tuple[list[sources.ImageFile], list[sources.ImageFile]]:
        if self.validation_pattern is None:
            return sources.split(found, self.validation_share, self.seed)
        matched = [source for source in found if PurePath(source.name).match(self.validation_pattern)]
        if len(matched) in (0, len(found)):
            raise InputError(
                f"validation_pattern must match some of the files, and {self.validation_pattern} matches "
                f"{len(matched)} of {len(found)}"
            )
        return [one for one in found if not PurePath(one.name).match(self.validation_pattern)], matched

    def train_dataloader(self) -> DataLoader:
        """Build the training loader.

        Returns:
            A loader of `batches` batches for each process, different in every epoch.
        """
        trainer = self.trainer
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        numbers = Onwards(
            self.batches,
            processes,
            rank,
            lambda: max(self.first_epoch, trainer.current_epoch) if trainer else 0,
        )
        device = trainer.strategy.root_device if trainer and not self.workers else _CPU
        return DataLoader(Batches(self, True, device), None, sampler=numbers, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader:
        """Build the validation loader.

        Returns:
            A loader of `validation_batches` batches, the same in every epoch.
        """
        return DataLoader(Batches(self, False, _CPU), None, num_workers=self.workers)

    def draw(self, files: Sequence[sources.ImageFile]) -> Example:
        """Draw one batch with torch's global generator.

        Args:
            files: The sources to crop from: `training_files` or `validation_files`.

        Returns:
            The batch, whose kernels share one size.
        """
        return made_batches(self, self._scenes(files, files is not self.validation_files, _CPU), 1)[0]

    def _scenes(self, files: Sequence[sources.ImageFile], training: bool, device: torch.device) -> Scenes:
        cropping = Cropping(
            self.crop_shape,
            channels=3 if self.colour else 1,
            # Real blurs are not flipped, since their PSF would have to be flipped too.
            turn=self.turn and self.sharp and not self.blurred,
            zoom=self.zoom,
            favour_detail=self.favour_detail,
            jitter=self.jitter and training,
            generated_fraction=self.generated_fraction if training else 0.0,
        )
        # A dataset may transform an item differently each time that it is read.
        return Scenes(files, cropping, device, keep=self.dataset is None)


def _range(name: str, value: Sequence[float] | float) -> tuple[float, float]:
    low, high = value if isinstance(value, Sequence) else (value, value)
    return positive(name, low), positive(name, high)


def _fraction(name: str, value: float) -> float:
    if positive(name, value, or_zero=True) > 1:
        raise InputError(f"{name} must be at most 1, got {value}")
    return float(value)
