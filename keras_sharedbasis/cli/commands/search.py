"""`sharedbasis search`."""

from keras_sharedbasis.cli.printing import print_metrics
from keras_sharedbasis.config.search_settings import SearchSettings
from keras_sharedbasis.utils.onednn import request_onednn
from keras_sharedbasis.utils.startup import require_tensorflow


def run(settings: SearchSettings) -> None:
    request_onednn()
    require_tensorflow("search")
    from keras_sharedbasis.tuning.run import search

    print_metrics(search(settings))
