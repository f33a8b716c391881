"""One layer of a Keras 2 file, as a layer that computes the same in Keras 3."""

from typing import Any

import keras

from keras_sharedbasis.layers.keras2 import Keras2RandomCrop, keras2_hard_sigmoid

Config = dict[str, Any]

_OF_ANY_RANK = (
    *("AveragePooling{}", "Conv{}", "Conv{}Transpose", "ConvLSTM{}", "Cropping{}", "MaxPooling{}"),
    *("DepthwiseConv{}", "GlobalAveragePooling{}", "GlobalMaxPooling{}", "SeparableConv{}"),
    *("SpatialDropout{}", "UpSampling{}", "ZeroPadding{}"),
)
# The layers that `tests/weights/record_keras2_layers.py` compares with Keras 2's. Any other name
# is refused, since it may be the user's own layer, or mean something else now.
_LAYERS = {
    *(pattern.format(rank) for pattern in _OF_ANY_RANK for rank in ("1D", "2D", "3D")),
    *("Activation", "ELU", "LeakyReLU", "PReLU", "ReLU", "Softmax"),
    *("Add", "Average", "Concatenate", "Dot", "Maximum", "Minimum", "Multiply", "Subtract"),
    *("AdditiveAttention", "Attention", "MultiHeadAttention", "Dense", "EinsumDense", "Embedding"),
    *("BatchNormalization", "GroupNormalization", "LayerNormalization", "UnitNormalization"),
    *("Bidirectional", "GRU", "LSTM", "SimpleRNN", "TimeDistributed"),
    *("ActivityRegularization", "AlphaDropout", "Dropout", "GaussianDropout", "GaussianNoise"),
    *("Flatten", "Identity", "Masking", "Permute", "RepeatVector", "Reshape"),
    *("CenterCrop", "Normalization", "Rescaling", "Resizing"),
    *("RandomBrightness", "RandomContrast", "RandomCrop", "RandomFlip", "RandomRotation"),
    *("RandomTranslation", "RandomZoom"),
}
_ACTIVATIONS = {
    *("elu", "exponential", "gelu", "linear", "mish", "relu", "selu", "sigmoid", "softmax"),
    *("softplus", "softsign", "swish", "tanh", "leaky_relu", "log_softmax", "relu6", "silu"),
}

# Keras 2 stored these arguments, which do not change what a layer computes, and 3 refuses them.
_OF_A_KERNEL = ("groups", "kernel_initializer", "kernel_regularizer", "kernel_constraint")
_UNUSED_ARGUMENTS = {
    "DepthwiseConv": _OF_A_KERNEL,
    "SeparableConv": _OF_A_KERNEL,
    "Transpose": ("groups",),
    "SpatialDropout": ("noise_shape", "trainable"),
    "Embedding": ("input_length",),
    "MultiHeadAttention": ("query_shape", "key_shape", "value_shape", "softmax_robust_masking"),
}
_NEVER_USED = ("batch_input_shape", "rng_type", "implementation")


def build_layer(entry: Config) -> keras.Layer:
    """Raises `ValueError`, with the name, for what is not known to mean the same."""
    kind, config = entry["class_name"], entry["config"]
    # Only a .keras file says where a class came from.
    is_keras_own = str(entry.get("module", "keras")).startswith(("keras", "tf_keras"))
    if kind not in _LAYERS or not is_keras_own or not hasattr(keras.layers, kind):
        raise ValueError(f"Unknown Keras 2 layer: '{kind}'")
    unused = [*_NEVER_USED]
    for part, names in _UNUSED_ARGUMENTS.items():
        if part in kind:
            unused += names
    arguments = {key: _argument(key, value) for key, value in config.items() if key not in unused}
    arguments["name"] = name_of(config)
    if arguments.pop("time_major", False):
        raise ValueError(f'its layer "{config["name"]}" is time-major, which Keras 3 cannot be')
    if kind == "BatchNormalization" and isinstance(arguments["axis"], list):
        (arguments["axis"],) = arguments["axis"]
    if kind == "LeakyReLU":
        arguments["negative_slope"] = arguments.pop("alpha")
    layer_class = Keras2RandomCrop if kind == "RandomCrop" else getattr(keras.layers, kind)
    return layer_class(**arguments)


def _argument(key: str, value: Any) -> Any:
    if not isinstance(value, dict | str):
        return decoded(value)
    if key.endswith("activation"):
        return _activation(value if isinstance(value, str) else value["config"])
    if isinstance(value, str):
        return value
    if key == "dtype":  # a policy
        return value["config"]["name"]
    if key in ("layer", "backward_layer"):
        return build_layer(value)
    if key.endswith(("_initializer", "_regularizer", "_constraint")):
        # TensorFlow 1's initialisers hold a dtype, and a .keras file names Keras 2's modules.
        options = {name: item for name, item in value["config"].items() if name != "dtype"}
        module = getattr(keras, key.rpartition("_")[2] + "s")
        return module.get({"class_name": value["class_name"], "config": options})
    return decoded(value)


def _activation(name: Any) -> Any:
    if name == "hard_sigmoid":
        return keras2_hard_sigmoid
    if not (isinstance(name, str) and name in _ACTIVATIONS):
        raise ValueError(f"Unknown Keras 2 activation: '{name}'")
    return name


def name_of(config: Config) -> str:
    return config["name"].replace("/", "_")


def decoded(value: Any) -> Any:
    """A JSON value, with the tuples, arrays and ellipses that Keras 2 wrote as objects."""
    if isinstance(value, list):
        return [decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value.get("class_name") or value.get("type"):
        case "__tuple__":
            return tuple(decoded(value["items"] if "items" in value else value["config"]))
        case "__numpy__":
            return value["config"]["value"]
        case "ndarray":
            return value["value"]
        case "__ellipsis__":
            return ...
    return value
