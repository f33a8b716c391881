"""`sharedbasis train`."""

from keras_sharedbasis.cli.printing import print_metrics
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.config.weight_sources import check_weights_exist
from keras_sharedbasis.utils.onednn import request_onednn
from keras_sharedbasis.utils.startup import require_tensorflow


def run(settings: TrainSettings) -> None:
    check_weights_exist(settings.weights)
    request_onednn()
    require_tensorflow("train")
    from keras_sharedbasis.training.run import train

    print_metrics(train(settings))
