"""A data set from a folder of images for each class."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jdtfl.data import splits
from jdtfl.data.dataset import MAX_BYTES, MAX_CLASSES, MAX_SAMPLES
from jdtfl.data.tables.table import reading_as
from jdtfl.settings import InputError, located
from jdtfl.system.messages import note

MAX_SIDE = 1024
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
# Only these are read, since Pillow starts an external program for some other formats.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_MAX_DEPTH, _MAX_PIXELS, _DEFAULT_SIDE = 3, 2**26, 64
_GREY_MODES, _16_BIT_MODES = ("1", "L", "LA"), ("I", "I;16", "I;16B", "I;16L")


def _files(folder: Path, depth: int = _MAX_DEPTH) -> Iterator[Path]:
    for path in splits.visible_entries(folder):
        if not path.is_dir():
            yield path
        elif depth > 1:
            yield from _files(path, depth - 1)


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def _class_folders(folder: Path) -> list[Path]:
    return [path for path in splits.visible_entries(folder) if any(map(_is_image, _files(path)))]


def folders_in(root: Path) -> dict[str | None, list[Path]]:
    """Return the classes' folders by split, or under None if there are no splits.

    A folder that holds only one folder is looked through, since archives often unpack that way.
    """
    found = _class_folders(root)
    inner = {splits.split_in_name(path.name): path for path in found}
    if splits.TRAIN in inner and len(_class_folders(inner[splits.TRAIN])) > 0:
        return {
            split: own
            for split, path in inner.items()
            if split and (own := _classes_of_split(path))
        }
    if len(found) == 1:
        return folders_in(found[0])
    return {None: found} if found else {}


def _classes_of_split(folder: Path) -> list[Path]:
    """Return a split's class folders, which may lie in a second folder of its name."""
    found = _class_folders(folder)
    return _classes_of_split(found[0]) if [path.name for path in found] == [folder.name] else found


def _open_image(path: Path) -> Any:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        return Image.open(path, formats=_FORMATS)


def _size_and_greyness(path: Path) -> tuple[tuple[int, int], bool]:
    """Return an image's size and whether it is grey, from its header alone."""
    with located(path), reading_as("an image"), _open_image(path) as image:
        if image.width * image.height > _MAX_PIXELS or image.mode == "F":
            raise InputError(f"images need whole-numbered pixels, and at most {_MAX_PIXELS:,}")
        return image.size, image.mode in (*_GREY_MODES, *_16_BIT_MODES)


def _pixels(path: Path, size: tuple[int, int], is_grey: bool) -> np.ndarray:
    """Read an image as bytes: upright, on a white background, and cropped and scaled to `size`."""
    from PIL import Image, ImageOps

    with located(path), reading_as("an image"), _open_image(path) as image:
        image = ImageOps.exif_transpose(image)
        if image.mode in _16_BIT_MODES:  # Pillow would cut 16 bits off at 255
            image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:
            image = Image.alpha_composite(
                Image.new("RGBA", image.size, "white"), image.convert("RGBA")
            )
        image = image.convert("L" if is_grey else "RGB")
        return np.asarray(image if image.size == size else ImageOps.fit(image, size))


def _common_size(sizes: set[tuple[int, int]], side: int | None) -> tuple[int, int]:
    if side is None and len(sizes) == 1:
        return next(iter(sizes))
    if side is None:
        side = min(_DEFAULT_SIDE, max(min(size) for size in sizes))
        note(
            f"the images differ in size, so they are cropped and scaled to {side} × {side}: "
            "--image-size changes that"
        )
    return side, side


def read_images(folders: dict[str | None, list[Path]], side: int | None) -> list[Any]:
    """Read the images in the classes' folders, and return the arguments of `dataset_from`."""
    test = splits.choose_test_split(folders)
    root = next(iter(folders.values()))[0].parent
    used = {split: folders[split] for split in (None, splits.TRAIN, test) if split in folders}
    files = [(f, c.name, split) for split, own in used.items() for c in own for f in _files(c)]
    if others := [path for path, _, _ in files if not _is_image(path)]:
        note(f"ignoring {len(others):,} files that are not images, such as {others[0]}")
    paths, labels, own_splits = zip(*(file for file in files if _is_image(file[0])), strict=True)
    if len(paths) > MAX_SAMPLES or len(set(labels)) > MAX_CLASSES:
        raise InputError(
            f"{root} is past the limit of {MAX_SAMPLES:,} images in {MAX_CLASSES:,} classes"
        )
    sizes, greys = zip(*map(_size_and_greyness, paths), strict=True)
    size, is_grey = _common_size(set(sizes), side), all(greys)
    width, height = size
    shape = (len(paths), height, width) if is_grey else (len(paths), height, width, 3)
    if np.prod(shape, dtype=float) > MAX_BYTES:
        raise InputError(f"the images in {root} are past the limit of 8 GB: set --image-size")
    images = np.empty(shape, np.uint8)
    for number, path in enumerate(paths):
        images[number] = _pixels(path, size, is_grey)
    is_test = np.array(own_splits) == test if test else splits.hold_out(labels)
    are_numbers = set(labels) <= set(map(str, range(MAX_CLASSES)))
    return splits.split_arrays(images, np.array(labels, int if are_numbers else str), is_test)
