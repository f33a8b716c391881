"""The flags that say which labelled images a command scores a model on."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from keras_sharedbasis.cli.model_options import InferenceOptions

if TYPE_CHECKING:
    from keras_sharedbasis.data.image_set import ImageSet
    from keras_sharedbasis.graph.signature import Signature


@dataclasses.dataclass(frozen=True, kw_only=True)
class SplitOptions(InferenceOptions):
    data: str
    """A folder, a label table, an .npz file or a TFDS name."""
    split: Literal["train", "val", "test"] | None = None
    """Default: test if there is one, else val, else every image."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""
    layout: Literal["classes", "splits", "table"] | None = None
    """How to read a folder that could be read in several ways."""
    label_column: str | None = None
    """The column of a label table that holds the class, where several could."""
    batch_size: int = 64
    """It does not change the result."""

    def open_for(self, signature: "Signature") -> tuple[dict[str, str], "ImageSet"]:
        """What `describe_split` says of the split, and its images, in a classifier's classes."""
        from keras_sharedbasis.data.matching import label_for_model
        from keras_sharedbasis.data.sources import open_split

        split, images = open_split(
            self.data,
            self.data_dir,
            self.split,
            layout=self.layout,
            label_column=self.label_column,
            white_level=self.white_level,
            trained_level=signature.white_level,
        )
        return self.describe_split(split, images.source), label_for_model(images, signature)

    def describe_split(self, split: str, source: str) -> dict[str, str]:
        """A source with no splits is read as training data, and is scored whole."""
        is_whole = (
            split == "train" and not self.split and Path(source) == Path(self.data).expanduser()
        )
        return {"split": "all" if is_whole else split, "source": source}
