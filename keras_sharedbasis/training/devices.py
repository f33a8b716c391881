"""One device, several on a host, or several hosts."""

import json
import os
from collections.abc import Callable, Sequence

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.gpus import claim_gpus


class Devices:
    """A distribution strategy, and the few things that workers must agree on."""

    def __init__(
        self, replicas: int | None = 1, join_cluster: bool = False, worker: int = 0
    ) -> None:
        """`worker` numbers the processes of a search on this host, so each takes its own GPUs."""
        self.is_chief, self.workers = True, 1
        cluster = _read_cluster() if join_cluster else None
        self._gpus = claim_gpus(replicas, worker)
        local = [f"GPU:{index}" for index in range(len(self._gpus))]
        local = local or _logical_cpus(replicas or 1, in_cluster=cluster is not None)
        if cluster is not None:
            self.is_chief, self.workers = cluster
            self.strategy = _cluster_strategy(has_gpus=bool(self._gpus))
        else:
            self.strategy = _local_strategy(local)
        self.replicas: int = self.strategy.num_replicas_in_sync
        self._sum = tf.function(self._sum_over_replicas, autograph=False)

    def __str__(self) -> str:
        local = self.replicas // self.workers
        names = ", ".join(self._gpus) or ("the CPU" if local == 1 else f"{local} logical CPUs")
        return names if self.workers == 1 else f"{self.workers} workers (this one has {names})"

    def _sum_over_replicas(self, values: tf.Tensor) -> tf.Tensor:
        return self.strategy.reduce("SUM", self.strategy.run(tf.identity, (values,)), None)

    def on_any_worker(self, flags: ArrayLike) -> np.ndarray:
        """Which of the flags are set on at least one worker."""
        if self.workers == 1:
            return np.asarray(flags, bool)
        return self._sum(tf.constant(np.asarray(flags, "float32"))).numpy() > 0

    def mean_over_workers(self, count: int) -> float:
        """Exactly the same on each, since whole numbers add up alike in any order."""
        if self.workers == 1:
            return count
        return float(self._sum(tf.constant(float(count)))) / self.replicas


def broadcaster(
    strategy: tf.distribute.Strategy, variables: Sequence[keras.Variable]
) -> Callable[[], None]:
    """A function that gives every replica the first one's values of `variables`."""

    def copy_from_first() -> None:
        context = tf.distribute.get_replica_context()
        is_first = tf.cast(tf.equal(context.replica_id_in_sync_group, 0), tf.float32)
        values = context.all_reduce("SUM", [is_first * v.value for v in variables])
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)

    if strategy.num_replicas_in_sync == 1 or not variables:
        return lambda: None
    return tf.function(lambda: strategy.run(copy_from_first), autograph=False)


def _cluster_strategy(has_gpus: bool) -> tf.distribute.Strategy:
    """TensorFlow uses NCCL between hosts only when it is asked to."""
    kinds = tf.distribute.experimental.CommunicationImplementation
    options = tf.distribute.experimental.CommunicationOptions(
        implementation=kinds.NCCL if has_gpus else kinds.AUTO
    )
    return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)


def _local_strategy(devices: list[str]) -> tf.distribute.Strategy:
    """One GPU is mirrored too, since the default strategy prefetches no batches to a device."""
    if devices == ["CPU:0"]:
        return tf.distribute.get_strategy()
    if len(devices) > 1 and devices[0].startswith("GPU"):
        return tf.distribute.MirroredStrategy(devices)  # which sums with NCCL
    return tf.distribute.MirroredStrategy(devices, tf.distribute.ReductionToOneDevice())


def _read_cluster() -> tuple[bool, int] | None:
    """From TF_CONFIG: whether this worker is the chief, and the number of workers."""
    try:
        config = json.loads(os.environ.get("TF_CONFIG") or "{}")
        if not config:
            return None
        cluster, task = config["cluster"], config["task"]
        if task["type"] not in ("chief", "worker") or task["index"] < 0:
            raise ValueError("the task must be a chief or a worker")
        cluster[task["type"]][task["index"]]
        is_chief = (task["type"], task["index"]) == ("chief" if "chief" in cluster else "worker", 0)
        workers = len(cluster.get("chief", ())) + len(cluster.get("worker", ()))
    except (ValueError, LookupError, TypeError) as error:
        raise UserError(
            f"TF_CONFIG is not usable ({type(error).__name__}: {first_line(error)}). Expected "
            '{"cluster": {"worker": ["HOST:PORT", ...]}, "task": {"type": "worker", "index": 0}}.'
        ) from None
    return (is_chief, workers) if workers > 1 else None


def _logical_cpus(replicas: int, in_cluster: bool) -> list[str]:
    if replicas == 1:
        return ["CPU:0"]
    if in_cluster or replicas > 64:
        raise UserError(f"--replicas {replicas} needs that many GPUs here. Leave it out.")
    cpu = tf.config.list_physical_devices("CPU")[0]
    if len(tf.config.get_logical_device_configuration(cpu) or ()) < replicas:
        try:
            logical = [tf.config.LogicalDeviceConfiguration()] * replicas
            tf.config.set_logical_device_configuration(cpu, logical)
        except RuntimeError:
            raise UserError(
                f"TensorFlow has started, so the CPU cannot be split into {replicas} replicas. "
                "Train in a new process, or with replicas=1."
            ) from None
    return [f"CPU:{index}" for index in range(replicas)]
