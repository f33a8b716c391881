"""3×3 convolution with a quarter of the multiplications: Winograd's F(4×4, 3×3).

Lavin & Gray (2016) describe the method, which TensorFlow's CPU kernels do not use. Each tile of
6×6 pixels is transformed, multiplied point by point with the transformed kernel, and transformed
back into 4×4 outputs. All three steps are matrix products.
"""

import numpy as np
import tensorflow as tf

_STEP, _TILE = 4, 6
# Any five points will do, with infinity. These round less than the usual 0, ±1 and ±2.
_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)
# With fewer channels the tiles' transforms cost more than they save; with fewer images or tiles,
# the kernel's does.
_MIN_CHANNELS, _MIN_IMAGES, _MIN_TILES = 96, 8, 64


def _evaluation(terms: int) -> np.ndarray:
    """From a polynomial's coefficients to its values at the points, along both axes."""
    values = np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])
    return np.kron(values, values)


_FROM_KERNEL = _evaluation(3)
_FROM_TILE = np.linalg.inv(_evaluation(_TILE)).T
_TO_OUTPUTS = _evaluation(_STEP).T


def is_faster(x: tf.Tensor, kernel: tf.Tensor, batch_size: int) -> bool:
    """Whether `convolve` here beats TensorFlow's. A GPU's library makes that choice for itself."""
    _, height, width, channels = x.shape
    if height and width:
        tiles = _tile_count(height) * _tile_count(width)
        is_largely_padding = height * width < 0.75 * tiles * _STEP**2
        if is_largely_padding or batch_size * tiles < _MIN_TILES:
            return False
    return (
        x.dtype == tf.float32
        and kernel.shape[:3] == (3, 3, channels)
        and min(channels, kernel.shape[3]) >= _MIN_CHANNELS
        and batch_size >= _MIN_IMAGES
        and all(device.device_type == "CPU" for device in tf.config.get_visible_devices())
    )


def convolve(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """A 3×3 convolution with stride 1 and "same" padding."""
    height, width = x.shape[1] or tf.shape(x)[1], x.shape[2] or tf.shape(x)[2]
    down, across, filters = _tile_count(height), _tile_count(width), kernel.shape[3]
    padded = tf.pad(
        x, [[0, 0], [1, _STEP * down + 1 - height], [1, _STEP * across + 1 - width], [0, 0]]
    )
    tiles = _transform(_FROM_TILE, _cut_tiles(padded), x.shape[3])
    products = tf.matmul(tiles, _transform(_FROM_KERNEL, kernel, filters))
    outputs = _transform(_TO_OUTPUTS, products, filters)
    outputs = tf.reshape(outputs, (_STEP, _STEP, -1, across, filters))
    outputs = tf.reshape(
        tf.transpose(outputs, (2, 0, 3, 1, 4)), (-1, _STEP * down, _STEP * across, filters)
    )
    return tf.ensure_shape(outputs[:, :height, :width], (*x.shape[:3], filters))


def _tile_count(pixels: int | tf.Tensor) -> int | tf.Tensor:
    return (pixels + _STEP - 1) // _STEP


def _cut_tiles(x: tf.Tensor) -> tf.Tensor:
    """Overlapping tiles, as (row in the tile, column in the tile, tile, channel)."""
    count, height, width, _ = tf.unstack(tf.shape(x))
    places = tf.reshape(tf.range(count * height * width), (count, height, width))
    corners = tf.reshape(places[:, : 1 - _TILE : _STEP, : 1 - _TILE : _STEP], [-1])
    return tf.gather(tf.reshape(x, (-1, x.shape[3])), places[0, :_TILE, :_TILE, None] + corners)


def _transform(matrix: np.ndarray, values: tf.Tensor, channels: int) -> tf.Tensor:
    rows = tf.reshape(values, (matrix.shape[1], -1))
    product = tf.matmul(tf.constant(matrix, values.dtype), rows)
    return tf.reshape(product, (len(matrix), -1, channels))
