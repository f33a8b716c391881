import json
import sys
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
from safetensors.numpy import save_file

import keras_sharedbasis as sb
from keras_sharedbasis.config.weight_sources import as_weights
from keras_sharedbasis.layers.classifier import metadata_of
from keras_sharedbasis.weights.hub import read_config
from parity import fixtures
from support import COMMAND, finish, free_port, hub_weights, start

NAME = "hf://someone/resnet34.flowers"
CONFIG = {
    "architecture": "resnet34",
    "pretrained_cfg": {"crop_pct": 0.9, "interpolation": "bicubic", "input_size": [3, 64, 64]},
}


@pytest.fixture
def hub(monkeypatch):
    """Serves the working folder as the hub's one model, and lists what was asked for."""
    asked = []

    def download(repository, file):
        asked.append(f"{repository}/{file}")
        return file

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    Path("config.json").write_text(json.dumps(CONFIG))
    return asked


def test_a_hub_model_brings_its_weights_crop_and_interpolation(hub):
    state = fixtures.state_dict("resnet34")
    save_file(state, "model.safetensors")
    model = sb.create_model("resnet34", weights=NAME)
    np.testing.assert_array_equal(model.layers[-1].bias, state["fc.bias"])
    assert model.input_shape == (None, 64, 64, 3)
    metadata = metadata_of(model).to_config()
    assert (metadata["crop_fraction"], metadata["interpolation"]) == (0.9, "bicubic")
    assert metadata["class_names"][1] == "goldfish"
    assert hub == [f"someone/resnet34.flowers/{f}" for f in ("config.json", "model.safetensors")]


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"architecture": "vit_base_patch16_224"}, 'timm\'s "vit_base_patch16_224"'),
        ({"architectures": ["ResNetForImageClassification"]}, "not in timm's format"),
        ({**CONFIG, "pretrained_cfg": {"mean": [0.5] * 3, "std": [0.5] * 3}}, "mean and deviation"),
        ({**CONFIG, "pretrained_cfg": {"crop_pct": "most"}}, "damaged"),
        ({**CONFIG, "pretrained_cfg": {"crop_mode": "border"}}, "border crop"),
        ({**CONFIG, "pretrained_cfg": {"input_size": [3, 224]}}, "damaged"),
    ],
)
def test_a_model_that_we_cannot_build_is_refused_before_its_download(hub, cli, config, words):
    Path("config.json").write_text(json.dumps(config))
    cli("train", "--weights", NAME).assert_refused(NAME, words)
    assert hub == ["someone/resnet34.flowers/config.json"]


@pytest.mark.parametrize(
    ("asked", "size", "crop"), [(None, 160, 0.9), (96, 96, 0.9), (288, 288, 1)]
)
def test_the_size_is_timms_and_its_test_size_has_its_own_crop(hub, asked, size, crop):
    sizes = {"input_size": [3, 160, 160], "test_input_size": [3, 288, 288], "test_crop_pct": 1.0}
    config = {"architecture": "resnet18", "pretrained_cfg": CONFIG["pretrained_cfg"] | sizes}
    Path("config.json").write_text(json.dumps(config))
    _, signature = read_config(NAME, image_size=asked)
    assert (signature.size, signature.crop_fraction) == ((size, size), crop)


@pytest.mark.parametrize("kind", ["RemoteProtocolError", "ProxyError"])
def test_a_failed_download_is_one_line_unless_the_file_is_cached(cli, monkeypatch, kind):
    client = sys.modules[huggingface_hub.errors.HTTPError.__module__]
    assert not issubclass(getattr(client, kind), OSError)

    def download(repository, file):
        raise getattr(client, kind)("peer closed the connection")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    cli("train", "--weights", NAME).assert_refused(NAME, kind, "try again")
    Path("config.json").write_text(json.dumps(CONFIG))
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda _, file: file)
    assert read_config(NAME)[0] == "resnet34"


def test_another_network_than_the_hubs_is_refused(hub):
    with pytest.raises(sb.UserError, match="fits resnet34, not resnet18"):
        sb.create_model("resnet18", weights=NAME)


def test_a_name_survives_being_made_a_path_and_a_real_path_wins():
    assert as_weights(Path(NAME)) == sb.TrainSettings(weights=NAME).weights == NAME
    Path(NAME).mkdir(parents=True)
    assert as_weights(NAME) == Path(NAME)
    with pytest.raises(sb.UserError, match="not a name on the hub"):
        as_weights("hf://resnet34")


def test_offline_is_one_line(tmp_path):
    offline = {
        "HF_HOME": str(tmp_path),
        "HF_HUB_CACHE": str(tmp_path),
        "HF_ENDPOINT": f"http://127.0.0.1:{free_port()}",
        "HF_HUB_OFFLINE": "1",
    }
    result = finish(start(COMMAND, "train", "--weights", NAME, env=offline))
    result.assert_refused(NAME, "Check the network")


def test_timms_resnet18_loads_by_name():
    file = hub_weights("timm/resnet18.a1_in1k")
    by_name = sb.create_model("resnet18", weights="hf://timm/resnet18.a1_in1k")
    by_file = sb.create_model("resnet18", weights=file)
    np.testing.assert_array_equal(by_name.layers[-1].kernel, by_file.layers[-1].kernel)
    assert [metadata_of(m).preprocessing.crop_fraction for m in (by_name, by_file)] == [0.95, 0.875]
