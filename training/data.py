"""The data module: crops of sharp images, blurred and made noisy afresh for every batch."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler
from torchvision.transforms import v2

from torchdeblur import io, simulate
from torchdeblur._utils.checks import flag, one_of, positive, whole_number
from torchdeblur._utils.errors import InputError

from . import sources
from .camera import photographed
from .kernels import Family, random_kernel, uniform

# The share of a camera's files that say so.
_LABELLED = 0.75


class Example(NamedTuple):
    """A batch of `(B, C, *space)` tensors.

    Attributes:
        observed: The blurred, noisy frames.
        truth: The sharp scene under each frame; the frame itself if there are no sharp images.
        psf: Each frame's kernel.
        scene: The whole sharp crops, which are larger than the frames.
        noise: The noise in the frames; zeros for real pairs.
    """

    observed: Tensor
    truth: Tensor
    psf: Tensor
    scene: Tensor
    noise: Tensor


class Pictures(Example):
    """A batch of `camera_share`, which is clipped and compressed."""


class CameraPictures(Pictures):
    """Such a batch whose files would say that they are a camera's, and so is restored in linear light."""


class ImageData(pl.LightningDataModule):
    """Sharp images under random blurs with open borders, split by file, with a fixed validation set.

    By default every channel or plane of a file is a grey image of its own. A batch depends only on the seed
    and its number, so a run is the same whether or not it was interrupted.

    Args:
        folder: A folder of sharp images in any format that `td.io` reads. With neither this nor
            `dataset`, the photographs that PyWavelets ships.
        dataset: A torchvision dataset, in place of `folder`.
        pattern: Use only the files whose names match this.
        blurred: A folder of real blurred images, registered to the sharp ones and with the same names.
        psf: A PSF file, to use in place of random kernels. Real pairs need it.
        blurs: The families to draw kernels from; name one twice to draw it twice as often.
        kernel_size: The least and greatest support of the kernels.
        noise: `"gaussian"`, `"poisson"`, `"rounding"` to 8 bits, or `"none"`.
        sigma: The range of the Gaussian noise's standard deviation for an image in [0, 1], or one value.
        photons: The range of the photon count at an intensity of 1, or one value.
        crop: The side of the sharp crops.
        turn: Flip and transpose the crops. Switch it off for text, or wherever direction matters.
        batch_size: The crops in a batch, in each process.
        batches: The batches in an epoch, which ends with a validation.
        validation_share: The share of the files that is held out.
        validation_batches: The size of the validation set.
        workers: The data loader's worker processes.
        seed: The seed of the split and of every batch.
        colour: Keep the three channels of each file together.
        depth: Train on 3-D stacks, in crops of this many planes. Random kernels are then Gaussians.
        sharp: False if the images are blurred already, by `psf`; see `SelfSupervised`.
        round_like_files: Round each frame to its file's grey levels, as the files that are restored will be.
        unrounded_share: The share of the frames that are left out of any rounding.
        grain: Add white noise of up to this level to each sharp crop, so that a blind solver cannot rely on
            the files' own.
        camera_share: The share of the batches that are made as a camera makes them: blurred in linear light,
            with the noise of `photons`, clipped, saved as JPEG, and at times with a slightly wrong kernel.

    Raises:
        ValueError: Both `folder` and `dataset` are given, `blurred` is given without `folder` and `psf`, or a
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
    ) -> None:
        super().__init__()
        if folder is not None and dataset is not None:
            raise InputError("give either folder or dataset, not both")
        if blurred is not None and (folder is None or psf is None):
            raise InputError("real pairs need the sharp images in folder, and the blur's file in psf")
        if not sharp and (psf is None or blurred is not None or (folder is None and dataset is None)):
            raise InputError(
                "without sharp images, give the blurred ones as --data and their PSF as --data.psf"
            )
        self.colour, self.sharp = flag("colour", colour), flag("sharp", sharp)
        self.depth = None if depth is None else whole_number("depth", depth)
        self.round_like_files = flag("round_like_files", round_like_files)
        self.unrounded_share = positive("unrounded_share", unrounded_share, or_zero=True)
        self.camera_share = positive("camera_share", camera_share, or_zero=True)
        if camera_share and (depth is not None or blurred is not None or not sharp):
            raise InputError("camera_share needs sharp 2-D pictures, and no blurred ones")
        self.grain = positive("grain", grain, or_zero=True)
        self.folder, self.dataset, self.pattern, self.blurred, self.psf = (
            folder,
            dataset,
            pattern,
            blurred,
            psf,
        )
        self.blurs = [one_of("blurs", name, get_args(Family)) for name in blurs]
        self.kernel_size = sorted(whole_number("kernel_size", size, 5) for size in kernel_size)
        self.noise = one_of("noise", noise, ("gaussian", "poisson", "rounding", "none"))
        self.sigma, self.photons = _range("sigma", sigma), _range("photons", photons)
        self.crop, self.turn = whole_number("crop", crop), turn
        self.batch_size, self.batches = (
            whole_number("batch_size", batch_size),
            whole_number("batches", batches),
        )
        self.validation_share = positive("validation_share", validation_share)
        self.validation_batches = whole_number("validation_batches", validation_batches)
        self.workers, self.seed = workers, whole_number("seed", seed, 0)
        self.kernel: Tensor | None = None
        self.training_files: list[sources.Source] = []
        self.validation_files: list[sources.Source] = []

    @property
    def crop_shape(self) -> tuple[int, ...]:
        """The shape of a sharp crop."""
        return (self.crop, self.crop) if self.depth is None else (self.depth, self.crop, self.crop)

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
            ValueError: No image is usable, the PSF has other axes than the crops, or `crop` is too small for
                the kernels.
        """
        if self.training_files:
            return
        shape = self.crop_shape
        if self.psf is not None:
            self.kernel = torch.from_numpy(np.asarray(io.read(self.psf), np.float32))
            if self.kernel.ndim != len(shape):
                raise InputError(
                    f"the crops are {len(shape)}-D, but the PSF {self.psf} is {tuple(self.kernel.shape)}; "
                    "--data.depth makes them 3-D"
                )
        largest = [self.kernel_size[-1]] * len(shape) if self.kernel is None else self.kernel.shape
        for name, length, size in zip(("depth", "crop", "crop")[-len(shape) :], shape, largest, strict=True):
            if self.blurred is None and length < size + 8:
                raise InputError(
                    f"a {name} of {length} is too small for kernels of {size}: it needs {size + 8}"
                )
        layout = sources.Layout(self.colour, shape)
        if self.folder is not None:
            found = sources.from_folder(self.folder, self.pattern, self.blurred, layout)
        else:
            found = (
                sources.shipped(layout)
                if self.dataset is None
                else sources.from_dataset(self.dataset, layout)
            )
        self.training_files, self.validation_files = sources.split(found, self.validation_share, self.seed)

    def train_dataloader(self) -> DataLoader:
        """Build the training loader.

        Returns:
            A loader of `batches` batches for each process, different in every epoch.
        """
        processes = self.trainer.world_size if self.trainer else 1
        numbers = _Onwards(
            self.batches * processes, lambda: self.trainer.current_epoch if self.trainer else 0
        )
        return DataLoader(_Batches(self, training=True), None, sampler=numbers, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader:
        """Build the validation loader.

        Returns:
            A loader of `validation_batches` batches, the same in every epoch.
        """
        return DataLoader(_Batches(self, training=False), None, num_workers=self.workers)

    def draw(self, files: Sequence[sources.Source]) -> Example:
        """Draw one batch with torch's global generator.

        Args:
            files: The sources to crop from: `training_files` or `validation_files`.

        Returns:
            The batch, whose kernels share one size.
        """
        crops, steps = zip(*(self._crop(_pick(files).load()) for _ in range(self.batch_size)), strict=True)
        versions = torch.stack(crops)
        scene = versions[:, 0]
        if self.grain and self.sharp and not self.blurred:
            scene = scene + self.grain * torch.rand(len(scene), *[1] * (scene.ndim - 1)) * torch.randn_like(
                scene
            )
        if self.kernel is None:
            size, dims = round(uniform(*self.kernel_size)) | 1, len(self.crop_shape)
            psf = torch.stack([random_kernel(_pick(self.blurs), size, dims) for _ in scene])[:, None]
        else:
            psf = self.kernel.repeat(len(scene), 1, *[1] * self.kernel.ndim)
        if self.blurred is not None or not self.sharp:
            return Example(versions[:, -1], scene, psf, scene, torch.zeros_like(scene))
        if self.camera_share and uniform(0, 1) < self.camera_share:
            observed, scene, known = photographed(scene, psf, self.photons)
            noise = observed - simulate.blur(scene, psf)
            kind = CameraPictures if uniform(0, 1) < _LABELLED else Pictures
            return kind(observed, simulate.visible(scene, psf), known, scene, noise)
        blurred = simulate.blur(scene, psf)
        observed = torch.stack([self._noisy(*one) for one in zip(blurred, steps, strict=True)])
        return Example(observed, simulate.visible(scene, psf), psf, scene, observed - blurred)

    def _crop(self, pixels: sources.Pixels) -> tuple[Tensor, float]:
        """A random crop `(versions, C, *space)` of a file, and its grey level."""
        image = _pick(pixels.values)
        if self.depth is not None:
            first = _pick(range(image.shape[2] - self.depth + 1))
            image = image[:, :, first : first + self.depth]
        flips = [
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
            v2.RandomApply([v2.Lambda(lambda x: x.mT)]),
        ]
        # Real blurs are not flipped, since their PSF would have to be flipped too.
        turned = self.turn and self.sharp and not self.blurred
        return v2.Compose([v2.RandomCrop(self.crop), *(flips if turned else [])])(image), pixels.step

    def _noisy(self, image: Tensor, step: float) -> Tensor:
        if self.noise == "gaussian":
            image = simulate.gaussian_noise(image, sigma=math.exp(uniform(*map(math.log, self.sigma))))
        elif self.noise == "poisson":
            image = simulate.poisson_noise(image, photons=math.exp(uniform(*map(math.log, self.photons))))
        step = 1 / 255 if self.noise == "rounding" else step * self.round_like_files
        if not step or (self.unrounded_share and uniform(0, 1) < self.unrounded_share):
            return image
        return (image / step).round() * step


def _range(name: str, value: Sequence[float] | float) -> list[float]:
    return [positive(name, end) for end in (value if isinstance(value, Sequence) else (value, value))]


def _pick(options: Sequence[Any] | Tensor) -> Any:
    return options[int(torch.randint(len(options), ()))]


class _Batches(Dataset[Example]):
    """Whole batches by number: the kernels of one batch share a size, so crops are not drawn singly."""

    def __init__(self, data: ImageData, training: bool) -> None:
        # A worker process that is spawned gets a pickled copy, which must not hold the trainer.
        self.data, self.training = copy.copy(data), training
        self.data.trainer = None

    def __len__(self) -> int:
        return self.data.batches if self.training else self.data.validation_batches

    def __getitem__(self, number: int) -> Example:
        # Every draw uses the global generator, so seed it here and restore it afterwards.
        with torch.random.fork_rng(devices=[]):
            seed = np.random.SeedSequence([self.data.seed, self.training, number]).generate_state(1)[0]
            torch.default_generator.manual_seed(int(seed))
            return self.data.draw(self.data.training_files if self.training else self.data.validation_files)


class _Onwards(Sampler[int]):
    """Batch indices that continue across epochs."""

    def __init__(self, length: int, epoch: Callable[[], int]) -> None:
        self.length, self.epoch = length, epoch

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        first = self.epoch() * self.length
        yield from range(first, first + self.length)
