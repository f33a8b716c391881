"""A chief that notices dead workers. KerasTuner's own waits for them for ever."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from concurrent import futures
from typing import Any

import grpc
import keras_tuner

from keras_sharedbasis.tuning.private_api import BudgetedOracle, add_oracle_to_server, is_worker
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import RunStopped

HEARTBEAT_SECONDS = 10
PATIENCE_SECONDS = 180


class WatchfulOracle(BudgetedOracle):
    """Counts how long each worker has been silent."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._silences: dict[str, int] = {}

    @keras_tuner.synchronized
    def create_trial(self, tuner_id: str) -> Any:
        self._silences[tuner_id] = 0
        return super().create_trial(tuner_id)

    @keras_tuner.synchronized
    def get_trial(self, trial_id: str) -> Any:
        """A worker's heartbeat is to ask after its trial."""
        for worker, trial in self.ongoing_trials.items():
            if trial.trial_id == trial_id:
                self._silences[worker] = 0
        return super().get_trial(trial_id)

    @keras_tuner.synchronized
    def count_a_second(self) -> list[str]:
        """Returns the workers that are now given up on, whose trials go to others."""
        for worker in self.tuner_ids:
            self._silences[worker] += 1
        dead = sorted(w for w in self.tuner_ids if self._silences[w] > PATIENCE_SECONDS)
        for worker in dead:
            self.tuner_ids.remove(worker)
            if worker in self.ongoing_trials:
                self.requeue(self.ongoing_trials.pop(worker))
        return dead


def serve(oracle: WatchfulOracle) -> None:
    """Hand out trials until the search is over, or until no worker is left."""
    address = f"{os.environ['KERASTUNER_ORACLE_IP']}:{os.environ['KERASTUNER_ORACLE_PORT']}"
    server = grpc.server(futures.ThreadPoolExecutor(max_workers=1))
    service = add_oracle_to_server(oracle, server)
    server.add_insecure_port(address)
    server.start()
    has_lost_a_worker = False
    try:
        while oracle.tuner_ids or not (service.stop_triggered or has_lost_a_worker):
            time.sleep(1)
            for worker in oracle.count_a_second():
                notify(f'warning: Worker "{worker}" has been silent for {PATIENCE_SECONDS} s.')
                has_lost_a_worker = True
    finally:
        server.stop(grace=5).wait()
    if not service.stop_triggered or any(t.status == "RUNNING" for t in oracle.trials.values()):
        raise RunStopped("No worker is left. Start the chief and the workers again to resume.")


@contextlib.contextmanager
def heartbeat(oracle: keras_tuner.Oracle, trial_id: str) -> Iterator[None]:
    """On a worker, keep telling the chief that this trial is alive."""
    has_ended = threading.Event()

    def beat() -> None:
        while not has_ended.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(grpc.RpcError):  # the trial's end reports a lost chief
                oracle.get_trial(trial_id)

    if is_worker():
        threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()
