"""The one decoder: any image as people have it, to upright 8-bit RGB."""

import contextlib
import io
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile, TiffImagePlugin, UnidentifiedImageError

from keras_sharedbasis.data.images.pixels import to_rgb
from keras_sharedbasis.utils.errors import UserError, first_line

Encoded = str | os.PathLike[str] | bytes  # a file, or its content
Stored = Encoded | np.ndarray | Image.Image
# From an image's full (width, height), as it will be returned, to the least that is needed.
LeastSize = Callable[[tuple[int, int]], tuple[float, float]]

MAX_PIXELS = 100_000_000
# Named, because some of Pillow's other readers start outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM", "AVIF")
_HEIC_START = re.compile(rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)", re.DOTALL)
_EXIF_KEYS = ("exif", "Raw profile type exif", "xmp")
_END_OF_JPEG = b"\xff\xd9"
_16_BIT_COLOUR = re.compile(r"RGB[AX]?;16[BLN]")
_TURNS = {  # by EXIF orientation; from 5 on, they swap the sides
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# MAX_PIXELS does this warning's job, and a damaged EXIF block does not spoil an image.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
warnings.filterwarnings("ignore", module="PIL.TiffImagePlugin")


class BadImage(UserError):
    """One image cannot be used. The message says why, and the caller says which."""


class Header(NamedTuple):
    size: tuple[int, int]  # width and height, as stored
    orientation: int  # EXIF's; 1 is upright

    @property
    def upright_size(self) -> tuple[int, int]:
        return self.size[::-1] if self.orientation >= 5 else self.size


def decode_image(
    source: Stored,
    upright: bool = True,
    least_size: LeastSize | None = None,
    white_level: float | None = None,
) -> Image.Image:
    """Decode an image, whatever its name says, or raise `BadImage`.

    Args:
        source: A file, its bytes, or pixels.
        upright: Whether to apply the EXIF rotation.
        least_size: Called once. A JPEG comes back at 1/2, 1/4 or 1/8 of its size, rounded up, if
            that is no less than what this returns.
        white_level: The stored value that is white, if the image has more than 8 bits.
    """
    return to_rgb(decode_values(source, upright, least_size), white_level)


def decode_values(
    source: Stored, upright: bool = True, least_size: LeastSize | None = None
) -> Image.Image | np.ndarray:
    """An 8-bit image, or an array of a deeper one's values."""
    if isinstance(source, np.ndarray | Image.Image):
        if least_size:
            least_size(source.size if isinstance(source, Image.Image) else source.shape[1::-1])
        return source
    with _opened(source) as image:
        deep = _is_deep(image)
        header = _header(image) if upright else Header(image.size, 1)
        least = least_size(header.upright_size) if least_size else None
        if least and header.orientation >= 5:
            least = least[::-1]

        def turned(picture: Image.Image) -> Image.Image:
            turn = _TURNS.get(header.orientation)
            return picture if turn is None else picture.transpose(turn)

        if image.format in ("JPEG", "MPO"):
            return turned(_load_jpeg(image, source, least))
        if not deep:
            image.load()
            return turned(image)
        if image.mode in ("RGB", "RGBA"):
            high, low = (np.asarray(turned(_load_byte(source, low))) for low in (False, True))
            return high.astype("uint16") << 8 | low
        image.load()
        return np.asarray(turned(image))


def read_header(source: Encoded) -> Header:
    with _opened(source) as image:
        # Pillow would decode a whole PNG, to look for EXIF after its pixels.
        if image.format == "PNG" and image.info.keys().isdisjoint(_EXIF_KEYS):
            return Header(image.size, 1)
        return _header(image)


def is_deep(source: Stored) -> bool:
    """Whether an image has more than 8 bits, judged from its header."""
    if isinstance(source, np.ndarray | Image.Image):
        return isinstance(source, np.ndarray) and source.dtype not in (np.uint8, bool)
    with _opened(source) as image:
        return _is_deep(image)


@contextlib.contextmanager
def _opened(source: Encoded) -> Iterator[ImageFile.ImageFile]:
    """An image whose header has been read. Any fault in the block becomes `BadImage`."""
    too_large = BadImage(f"it has more than the limit of {MAX_PIXELS:,} pixels; scale it down")
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else Path(source).open("rb") as file:
            try:
                image = Image.open(file, formats=_FORMATS)
            except UnidentifiedImageError:
                file.seek(0)
                if not _HEIC_START.match(file.read(12)):
                    raise
                _register_heic()
                image = Image.open(file, formats=["HEIF"])
            if image.width * image.height > MAX_PIXELS:
                raise too_large
            if _is_misread_by_pillow(image):
                raise BadImage("it is a 16-bit TIFF in planes; save it interleaved, or as PNG")
            yield image
    except BadImage:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except UnidentifiedImageError:
        raise BadImage("it is empty or not in a known format; save it as JPEG or PNG") from None
    except Exception as error:  # damaged bytes can make a decoder raise nearly anything
        reason = getattr(error, "strerror", None) or first_line(error)
        raise BadImage(f"{reason}; check or replace the file") from None


def _is_misread_by_pillow(image: ImageFile.ImageFile) -> bool:
    """Pillow takes the bytes of uncompressed planes for 8-bit pixels."""
    if not isinstance(image, TiffImagePlugin.TiffImageFile) or len(image.getbands()) == 1:
        return False
    in_planes = image.tag_v2.get(TiffImagePlugin.PLANAR_CONFIGURATION) == 2
    is_16_bit = 16 in image.tag_v2.get(TiffImagePlugin.BITSPERSAMPLE, ())
    return in_planes and is_16_bit and image.info.get("compression") == "raw"


def _register_heic() -> None:
    try:
        import pillow_heif
    except ImportError:
        raise BadImage("it is HEIC; install keras-sharedbasis[heic], or save it as JPEG") from None
    pillow_heif.register_heif_opener()


def _header(image: ImageFile.ImageFile) -> Header:
    orientation = 1
    if image.format != "TIFF":  # which Pillow turns itself
        with contextlib.suppress(SyntaxError, TypeError, ValueError):  # only the EXIF is damaged
            orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    return Header(image.size, int(orientation) if orientation in _TURNS else 1)


def _is_deep(image: ImageFile.ImageFile) -> bool:
    if image.mode == "F" or image.mode.startswith("I"):
        return True
    return any(_16_BIT_COLOUR.fullmatch(_raw_mode(tile.args)) for tile in image.tile[:1])


def _raw_mode(args: object) -> str:
    return str(args[0] if isinstance(args, tuple) and args else args)


def _load_byte(source: Encoded, low: bool) -> Image.Image:
    """Pillow keeps only the high bytes of 16-bit colour. In the other byte order, it is the low."""
    with _opened(source) as image:
        for place, tile in enumerate(image.tile if low else ()):
            mode = _raw_mode(tile.args)
            is_big_endian = mode[-1] == "B" or (mode[-1] == "N" and sys.byteorder == "big")
            mode = mode[:-1] + ("L" if is_big_endian else "B")
            args = (mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode
            image.tile[place] = tile._replace(args=args)
        image.load()
        return image


def _load_jpeg(
    image: ImageFile.ImageFile, source: Encoded, least: tuple[float, float] | None
) -> Image.Image:
    def load(jpeg: Image.Image) -> Image.Image:
        if least:
            jpeg.draft(None, (max(math.ceil(least[0]), 1), max(math.ceil(least[1]), 1)))
        jpeg.load()
        return jpeg

    try:
        return load(image)
    except OSError:
        # Given an end marker, libjpeg makes up any pixels that are missing. None is, if other
        # bytes before the marker change nothing.
        content = source if isinstance(source, bytes) else Path(source).read_bytes()
        content = content.removesuffix(_END_OF_JPEG[:1])
        ended, padded = (
            load(Image.open(io.BytesIO(content + filler + _END_OF_JPEG), formats=["JPEG"]))
            for filler in (b"", b"\xd7\xb5\xe9\x6c" * 64)
        )
        # A cut at a restart marker leaves the same mid-gray in both.
        ends_gray = b"\xff\xdd" in content and np.all(np.asarray(ended)[-1, -1] == 128)
        if ends_gray or ended.tobytes() != padded.tobytes():
            raise
        return ended
