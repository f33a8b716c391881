"""Giving a model another input size, or metadata, while it keeps its own layers and function."""

from typing import Any

import keras

from keras_sharedbasis.graph.signature import Shape, resized_shape
from keras_sharedbasis.graph.steps import is_graph
from keras_sharedbasis.layers.classifier import ModelNotes, metadata_holders
from keras_sharedbasis.utils.errors import UserError, first_line


def with_metadata(model: keras.Model, **changes: Any) -> keras.Model:
    """The model, with these fields of its `Metadata` changed, so that they are saved with it.

    A model that has a place for metadata is changed. For any other, a new one uses its layers.
    """
    holders = metadata_holders(model)
    if not holders:
        holders = [ModelNotes(name="model_notes")]
        model = _rewired(model, [model.inputs[0].shape[1:]], holders[0])
    for holder in holders:
        holder.metadata = holder.metadata.replace(**changes)
    return model


def with_image_size(model: keras.Model, image_size: int) -> keras.Model:
    """The same layers, for square images of this size."""
    shape = tuple(model.inputs[0].shape[1:])
    if (wanted := resized_shape(shape, image_size)) == shape:
        return model
    try:
        resized = _rewired(model, [wanted])
    except ValueError as error:
        reason = first_line(error)
    else:
        if all(
            old.shape[0] == new.shape[0]
            for old, new in zip(model.outputs, resized.outputs, strict=True)
        ):
            return resized
        reason = "it would mix the images of a batch"
    raise UserError(
        f'Model "{model.name}" takes {shape} and cannot take images of {image_size} pixels '
        f"({reason}). Leave out --image-size."
    )


def with_float_input(model: keras.Model) -> keras.Model:
    """The same layers, for float32 values of the pixels that the model takes as another type."""
    if model.inputs[0].dtype == "float32":
        return model
    return _rewired(model, [model.inputs[0].shape[1:]], dtype="float32")


def _rewired(
    model: keras.Model,
    shapes: list[Shape],
    first: keras.Layer | None = None,
    dtype: str | None = None,
) -> keras.Model:
    """A model that calls the same layers on new inputs, which go through `first`."""
    if isinstance(model, keras.Sequential):
        model = keras.Model(model.inputs[0], model.outputs[0], name=model.name)
    inputs = [
        keras.Input(shape, old.shape[0], dtype or old.dtype, name=old.name)
        for shape, old in zip(shapes, model.inputs, strict=True)
    ]
    start = first(inputs[0]) if first else inputs[0]
    inner_models: dict[tuple[Any, ...], keras.Model] = {}

    def call(operation: Any, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = keras.tree.map_structure(
            lambda leaf: start if leaf is inputs[0] else leaf, (args, kwargs)
        )
        if is_graph(operation) and not first:  # a nested model insists on its own size
            given = [tensor.shape[1:] for tensor in keras.tree.flatten(args[0])]
            if (key := (id(operation), *given)) not in inner_models:
                inner_models[key] = _rewired(operation, given)
            operation = inner_models[key]
        return operation(*args, **kwargs)

    return keras.models.clone_model(
        model,
        keras.tree.pack_sequence_as(model.input, inputs),
        clone_function=lambda layer: layer,
        call_function=call,
    )
