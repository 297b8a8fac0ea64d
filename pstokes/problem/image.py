"""A solid from an image file, which covers the box. Pillow decodes it, and is imported only then."""

from __future__ import annotations

import os
import re
import zlib
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pstokes.errors import InputError

if TYPE_CHECKING:
    import numpy as np

FORMATS = ("PNG", "TIFF", "JPEG", "BMP", "GIF", "PPM", "WEBP")  # not all of Pillow's: EPS would run a program
MOST_PIXELS = 2**28
ONE_COLOUR = 0.25  # of the range from black to white: a drawing on a transparent ground with less contrast is all solid
SQUARE = 0.02  # how far from square an image may be, to cover the default box


@dataclass(frozen=True)
class Image:
    """A function of x, y[, z] that is true in the solid. Its surface runs between the pixels, not along their stairs.

    `darkness` runs from 0 to 255, as (page, row from the bottom, column). One page holds for every z.
    """

    path: str
    checksum: str
    darkness: np.ndarray = field(repr=False, compare=False)
    domain: tuple[float, ...] | None = None
    around_data: bool = False

    def __call__(self, *points: np.ndarray) -> np.ndarray:
        import numpy as np
        from scipy.ndimage import map_coordinates

        pages, rows, columns = self.darkness.shape
        if self.domain is None and (self.around_data or abs(rows / columns - 1) > SQUARE):
            raise InputError(f"-solid {self.path} has {columns} x {rows} pixels, and needs the -domain that they cover")
        if pages > 1 and len(points) == 2:
            raise InputError(f"-solid {self.path} has {pages} pages, which stack along z, but the box is in 2D")
        box = np.reshape(self.domain or (0, 1) * len(points), (-1, 2))
        places = [
            (np.ravel(axis) - low) / (high - low) * count - 0.5
            for axis, (low, high), count in zip(points, box, (columns, rows, pages), strict=False)
        ]
        values, places = (self.darkness, places) if pages > 1 else (self.darkness[0], places[:2])
        return map_coordinates(values, places[::-1], float, order=1, mode="nearest").reshape(points[0].shape) > 127.5


def solid_from(value: Any, domain: tuple[float, ...] | None, around_data: bool) -> Any:
    """The value of -solid, or its `Image` if it names a file. No expression ends as the name of a file does."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and re.search(r"\.(?![eE]\d+$)[A-Za-z]\w*$", value)):
        darkness = _darkness(path := os.fsdecode(value))
        value = Image(path, f"{zlib.crc32(darkness.data, darkness.shape[-1]):08x}", darkness)
    return replace(value, domain=domain, around_data=around_data) if isinstance(value, Image) else value


def _darkness(path: str) -> np.ndarray:
    """Transparent pixels are fluid. The others are scaled from the lightest to the darkest, whatever their depth."""
    import numpy as np

    grey, opacity = _pixels(path)
    shown = grey[opacity > 0.5]
    darkest, lightest = (shown.min(), shown.max()) if shown.size else (0, 0)
    if 0 < shown.size < grey.size and lightest - darkest < ONE_COLOUR * 255:
        darkness = opacity
    elif darkest < lightest:
        darkness = opacity * np.clip((lightest - grey) / (lightest - darkest), 0, 1)
    else:
        raise InputError(
            f"-solid {path} is of one shade throughout, but needs dark pixels for solid and light for fluid"
        )
    darkness = np.ascontiguousarray(np.round(255 * darkness[:, ::-1]), np.uint8)  # an image's first row is its top
    darkness.flags.writeable = False
    return darkness


def _pixels(path: str) -> tuple[np.ndarray, np.ndarray]:
    """The grey value and the opacity, from 0 to 1, of each page, row and column."""
    import numpy as np

    try:
        import PIL.Image
        from PIL.ImageSequence import Iterator
    except ImportError:
        raise InputError(f"-solid {path}: reading an image needs Pillow, which comes with matplotlib") from None
    known = PIL.Image.registered_extensions().values()
    try:
        with PIL.Image.open(os.path.expanduser(path), formats=[name for name in FORMATS if name in known]) as image:
            pages = getattr(image, "n_frames", 1) if image.format == "TIFF" else 1  # others' are a film or previews
            if pages * image.width * image.height > MOST_PIXELS:
                raise ValueError(f"it has more than the limit of {MOST_PIXELS:,} pixels")
            found = [_page(page) for _, page in zip(range(pages), Iterator(image), strict=False)]
        return np.stack([grey for grey, _ in found]), np.stack([opacity for _, opacity in found])
    except PIL.UnidentifiedImageError:
        raise InputError(f"-solid {path} is no image in any of the formats {', '.join(FORMATS)}") from None
    except Exception as error:  # decoders answer damage with any exception at all
        raise InputError(f"-solid: cannot read the image {path}: {getattr(error, 'strerror', None) or error}") from None


def _page(page: Any) -> tuple[np.ndarray, np.ndarray]:
    import numpy as np
    from PIL.ImageOps import exif_transpose

    white_is_zero = getattr(page, "tag_v2", {}).get(262) == 0  # TIFF's PhotometricInterpretation
    page = page.copy() if page.format == "TIFF" else exif_transpose(page)  # Pillow turns a TIFF upright by itself
    if page.mode[0] in "IF":  # 16 or 32 bits, which Pillow would clip to 8, and does not invert
        grey = np.asarray(page).astype(np.float32)
        opaque = np.isfinite(grey) & (grey != page.info.get("transparency", np.nan))
        return np.where(opaque, -grey if white_is_zero else grey, 0), opaque.astype(np.float32)
    grey, alpha = np.moveaxis(np.asarray(page.convert("RGBA").convert("LA")).astype(np.float32), -1, 0)
    return grey, alpha / 255
