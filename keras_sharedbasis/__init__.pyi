# The public names. Everything else in the package is private.

from .analysis.ablation import gradient_panels as gradient_panels
from .analysis.gradient_flow import GradientFlow as GradientFlow
from .analysis.similarity import cosine_similarities as cosine_similarities
from .analysis.similarity import plot_similarities as plot_similarities
from .cli.app import run_recipe as run_recipe
from .compression.compress import compress as compress
from .compression.report import CompressReport as CompressReport
from .config.families import list_models as list_models
from .config.search_settings import SearchSettings as SearchSettings
from .config.settings import TrainSettings as TrainSettings
from .data.pipeline.dataset import load_data as load_data
from .deploy.exporting import export as export
from .deploy.fusing import fuse as fuse
from .deploy.report import ExportReport as ExportReport
from .factorization.factorize import factorize as factorize
from .graph.profiling import profile as profile
from .layers.basis import SharedBasis as SharedBasis
from .layers.coefficient_conv import CoefficientConv as CoefficientConv
from .layers.penalty import orthogonality_penalty as orthogonality_penalty
from .models.builder import feature_extractor as feature_extractor
from .models.detectors.builder import create_detector as create_detector
from .models.registry import register_family as register_family
from .sharing.conversion import Conversion as Conversion
from .sharing.report import ShareReport as ShareReport
from .sharing.share import share as share
from .training.optimizer import ConvMuon as ConvMuon
from .training.optimizer import MomentumSGD as MomentumSGD
from .training.penalty_logger import PenaltyLogger as PenaltyLogger
from .training.run import train as train
from .training.schedules import learning_rate_schedule as learning_rate_schedule
from .tuning.hypermodel import RankHyperModel as RankHyperModel
from .tuning.run import search as search
from .utils.errors import UserError as UserError
from .weights.loading import load_torch_weights as load_torch_weights
from .weights.pretrained import create_model as create_model
from .weights.tasks import freeze_bases as freeze_bases
from .weights.tasks import load_task_weights as load_task_weights
from .weights.tasks import save_task_weights as save_task_weights

__version__: str
