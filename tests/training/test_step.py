"""Loss scaling, clipping and XLA, and what passes between the host and the devices."""

import json
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_sharedbasis as sb
from keras_sharedbasis.training import devices
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.trainer import Observer, Trainer
from keras_sharedbasis.utils.errors import RunStopped
from support import assert_same_weights, finish, free_port, scramble, start, tiny_net

SCRIPT = Path(__file__).with_name("on_replicas.py")


@pytest.fixture
def trainer_for(tiny_file, stripes):
    scramble(tiny_net()).save(tiny_file)

    def build(kind=Classification, replicas=1, clip_norm=None, **more):
        given = {"batch_size": 16, "epochs": 1, "learning_rate": 0.05, **more}
        task = kind(sb.TrainSettings(weights=tiny_file, data=stripes, **given), replicas)
        task.clip_norm = clip_norm
        return Trainer(task, Devices(replicas))

    return build


def trained(trainer):
    trainer.run()
    return trainer.model.get_weights()


def assert_overflows_are_skipped_together(results):
    scales, weights = (
        np.hstack([[step[key] for step in result["steps"]] for result in results])
        for key in ("scale", "weights")
    )
    assert np.isfinite(weights).all()
    assert (scales == scales[:, :1]).all() and (weights == weights[:, :1]).all()
    halved, unchanged = np.diff(scales[:, 0]) < 0, np.diff(weights[:, 0]) == 0
    assert halved.tolist() == unchanged.tolist()
    skipped, planted = set(np.flatnonzero(halved) + 1), set(results[0]["planted"])
    assert planted < skipped and len(skipped) < len(scales) / 2  # the scale overflows by itself too


@pytest.mark.slow
def test_four_replicas_skip_overflows_together_and_clip_as_one(trainer_for, tiny_file, stripes):
    result = finish(start(sys.executable, SCRIPT, tiny_file, stripes, 4)).json()
    assert len(result["steps"][0]["scale"]) == 4
    assert_overflows_are_skipped_together([result])
    expected = np.concatenate([w.ravel() for w in trained(trainer_for(clip_norm=0.1))])
    np.testing.assert_allclose(result["clipped"], expected, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_two_workers_skip_overflows_together_and_clip_as_one(trainer_for, tiny_file, stripes):
    cluster = {"worker": [f"127.0.0.1:{free_port()}" for _ in range(2)]}
    configs = [{"cluster": cluster, "task": {"type": "worker", "index": i}} for i in range(2)]
    workers = [
        start(sys.executable, SCRIPT, tiny_file, stripes, env={"TF_CONFIG": json.dumps(config)})
        for config in configs
    ]
    try:
        results = [finish(worker, timeout=240).json() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert_overflows_are_skipped_together(results)
    expected = np.concatenate([w.ravel() for w in trained(trainer_for(clip_norm=0.1))])
    for result in results:
        np.testing.assert_allclose(result["clipped"], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("precision", ["float32", "mixed_float16"])
def test_a_clipped_step_is_as_long_as_the_limit(trainer_for, precision):
    class Steady(Classification):
        def optimizer(self, schedule):
            return sb.MomentumSGD(1.0, momentum=0)

    more = {"precision": precision, "accumulation_steps": 2}
    trainer = trainer_for(Steady, replicas=2, clip_norm=0.01, **more)
    if precision == "mixed_float16":
        trainer.optimizer.dynamic_scale.assign(64.0)
    before = [v.numpy() for v in trainer.model.trainable_weights]
    trainer.train_step(iter(trainer.batches(range(1))))
    moves = [
        v.numpy() - old for v, old in zip(trainer.model.trainable_weights, before, strict=True)
    ]
    assert float(tf.linalg.global_norm(moves)) == pytest.approx(0.01, rel=1e-3)


def device_of(compute):
    """The number of the device on which a traced function places its result."""
    names = []
    tf.function(lambda: names.append(compute().device), autograph=False).get_concrete_function()
    return tf.DeviceSpec.from_string(names[0]).device_index


def test_one_accelerator_is_sent_its_batches(trainer_for, monkeypatch):
    expected = trained(trainer_for())
    # The second logical CPU stands in for a GPU: it is not the device that the host works on.
    monkeypatch.setattr(devices, "_logical_cpus", lambda *_, **__: ["CPU:1"])
    trainer = trainer_for()
    with trainer.batches(range(1)) as batches:
        batch = next(iter(batches))
    assert batch["images"].backing_device.endswith("CPU:1")
    assert_same_weights(trained(trainer), expected, 1e-6)


def test_metrics_stay_on_the_first_replica_where_tensorflow_reduces_to_the_host(
    trainer_for, monkeypatch
):
    monkeypatch.setattr(devices, "_logical_cpus", lambda *_, **__: ["CPU:1", "CPU:0"])
    trainer = trainer_for(replicas=2)
    strategy, step = trainer.devices.strategy, trainer.train_step
    assert device_of(lambda: strategy.reduce("MEAN", strategy.run(tf.ones, ([2],)), None)) == 0
    (batch,) = trainer.batches(range(1))
    assert step(iter([batch])).backing_device.endswith("CPU:1")


@pytest.mark.parametrize(("gpus", "expected"), [(["a GPU"], "NCCL"), ([], "AUTO")])
def test_workers_with_gpus_ask_for_nccl(monkeypatch, gpus, expected):
    def join(communication_options):
        asked.append(communication_options.implementation.name)
        return tf.distribute.get_strategy()

    asked = []
    monkeypatch.setattr(devices, "claim_gpus", lambda *_: gpus)
    monkeypatch.setattr(devices, "_read_cluster", lambda: (True, 2))
    monkeypatch.setattr(tf.distribute, "MultiWorkerMirroredStrategy", join)
    Devices(None, join_cluster=True)
    assert asked == [expected]


def test_fault_keras_lets_an_overflow_on_the_last_replica_into_the_weights():
    strategy = Devices(2).strategy
    with strategy.scope():
        weight = keras.Variable(1.0)
        optimizer = keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD())
        optimizer.build([weight])

    def apply():
        is_first = tf.equal(tf.distribute.get_replica_context().replica_id_in_sync_group, 0)
        optimizer.apply([tf.where(is_first, 1.0, np.inf)], [weight])

    tf.function(lambda: strategy.run(apply), autograph=False)()
    assert not np.isfinite(weight.numpy())


def test_xla_compiles_the_step_and_gives_the_same_weights(trainer_for):
    compiled = []

    class Watched(Classification):
        def loss(self, model, batch):
            compiled.append(tf.__internal__.get_enclosing_xla_context() is not None)
            return super().loss(model, batch)

    plain = trained(trainer_for(replicas=2))
    assert_same_weights(trained(trainer_for(Watched, replicas=2, xla=True)), plain, 1e-4)
    assert compiled and all(compiled)


def test_metrics_are_fetched_in_groups_and_a_nan_is_traced_to_its_step(trainer_for, monkeypatch):
    class FailingLate(Classification):
        def build_model(self):
            self.calls = tf.Variable(0)
            return super().build_model()

        def loss(self, model, batch):
            loss, logs = super().loss(model, batch)
            return loss + tf.where(self.calls.assign_add(1) == 21, np.nan, 0.0), logs

    class Counter(Observer):
        def after_sync(self, latest):
            sizes.append(len(latest.logs))

    monkeypatch.setattr("keras_sharedbasis.training.trainer._SECONDS_BETWEEN_SYNCS", 1e3)
    sizes = []
    with pytest.raises(RunStopped, match="at step 21"):
        trainer_for(FailingLate, batch_size=2).run([Counter()])
    assert sizes == [1, 2, 4, 8]  # no observer, and so no checkpoint, saw the next group
