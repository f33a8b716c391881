"""Imports every class that a saved model may name, which registers it with Keras."""

# ruff: noqa: F401
import keras

import keras_sharedbasis.deploy.fused_model
import keras_sharedbasis.graph.blocks
import keras_sharedbasis.graph.chain
import keras_sharedbasis.layers.classifier
import keras_sharedbasis.layers.coefficient_conv
import keras_sharedbasis.layers.fused_conv
import keras_sharedbasis.layers.keras2
import keras_sharedbasis.layers.network_input
import keras_sharedbasis.layers.parts
import keras_sharedbasis.layers.plain_conv
import keras_sharedbasis.training.optimizer

if keras.backend.backend() == "tensorflow":
    import keras_sharedbasis.models.detectors.rcnn
    import keras_sharedbasis.models.detectors.retinanet
