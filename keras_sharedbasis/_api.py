"""The public names. Everything else in the package is private."""

from keras_sharedbasis.startup import import_frameworks

import_frameworks()

# ruff: noqa: E402
from keras_sharedbasis.analysis.ablation import gradient_panels
from keras_sharedbasis.analysis.gradient_flow import GradientFlow
from keras_sharedbasis.analysis.similarity import cosine_similarities, plot_similarities
from keras_sharedbasis.cli import run_recipe
from keras_sharedbasis.deploy.exporting import export
from keras_sharedbasis.deploy.fusing import fuse
from keras_sharedbasis.deploy.profiling import profile
from keras_sharedbasis.detection.builder import create_detector
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.penalty import orthogonality_penalty
from keras_sharedbasis.models.builder import create_model, feature_extractor
from keras_sharedbasis.models.registry import list_models
from keras_sharedbasis.search.hypermodel import RankHyperModel
from keras_sharedbasis.search.settings import SearchSettings
from keras_sharedbasis.settings import TrainSettings
from keras_sharedbasis.sharing.conversion import share
from keras_sharedbasis.training.optimizer import MomentumSGD
from keras_sharedbasis.training.run import train
from keras_sharedbasis.weights.loading import load_torch_weights

__all__ = [
    "CoefficientConv",
    "GradientFlow",
    "MomentumSGD",
    "RankHyperModel",
    "SearchSettings",
    "SharedBasis",
    "TrainSettings",
    "cosine_similarities",
    "create_detector",
    "create_model",
    "export",
    "feature_extractor",
    "fuse",
    "gradient_panels",
    "list_models",
    "load_torch_weights",
    "orthogonality_penalty",
    "plot_similarities",
    "profile",
    "run_recipe",
    "share",
    "train",
]
