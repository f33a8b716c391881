"""How people spell the names of classes and splits."""

import collections
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from keras_sharedbasis.data.class_names import readable_names
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.utils.errors import some_of

SPLITS = ("train", "val", "test")
UNLABELLED = "unlabelled"  # the "split" of a folder such as predict/

_SPLIT_WORDS = {
    "train": "train training trainval trn",
    "val": "val valid validate validation minival eval evaluation dev devel development",
    "test": "test testing tst holdout heldout",
    UNLABELLED: "pred predict prediction predictions inference",
}
_SPLIT_OF_WORD = {word: split for split, words in _SPLIT_WORDS.items() for word in words.split()}
_FILLER = "sets?|data|dataset|images?|imgs?|split|files|photos|labels?|dir|folder"
_WHOLE_NUMBER = re.compile(r"([-+]?\d{1,18})([.,]0+)?", re.ASCII)
_WITH_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE]\+[01]\d", re.ASCII)  # as np.savetxt writes
_INVISIBLE = re.compile("[\0\u200b\ufeff]")


def words_of(name: str) -> list[str]:
    """The words of "trainImages_v2", in lower case and without digits."""
    plain = unicodedata.normalize("NFKC", name)
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", plain)]


def _telling_words(name: str) -> list[str]:
    text = re.sub(r"\b(hold|held) out\b", r"\1out", " ".join(words_of(name)))
    text = re.sub(r"\btrain val\b", "trainval", text).replace("test dev", "test")
    return re.sub(rf"({_FILLER})\b", "", text).split()


def split_of(name: str) -> str | None:
    """The one split that a name such as "seg_train" or "ValSet2" mentions."""
    found = {_SPLIT_OF_WORD[word] for word in _telling_words(name) if word in _SPLIT_OF_WORD}
    if "unlabel" in name.lower():
        return UNLABELLED
    if len(found) > 1:
        found.discard(UNLABELLED)
    return found.pop() if len(found) == 1 else None


def is_only_a_split(name: str) -> bool:
    """True of "train_images", and not of "bullet train"."""
    return split_of(name) is not None and len(_telling_words(name)) == 1


def are_mostly_splits(names: Sequence[str]) -> bool:
    """Whether the folders in one place are named like splits, and not like classes."""
    named = [name for name in names if split_of(name)]
    plain_kinds = {split_of(name) for name in named if is_only_a_split(name)}
    return 2 * len(named) > len(names) or len(plain_kinds) > 1


def whole_number(text: str) -> int | None:
    """The number in "7", "007", "7.0" or "7.0e+00"."""
    if match := _WHOLE_NUMBER.fullmatch(text := text.strip()):
        return int(match[1])
    return int(float(text)) if _WITH_EXPONENT.fullmatch(text) and float(text).is_integer() else None


def name_key(name: str) -> str:
    """One key for all spellings of a name, whatever their case, spaces and Unicode form."""
    text = unicodedata.normalize("NFKC", tidy_name(name)).casefold()
    return text if (number := whole_number(text)) is None else str(number)


def number_classes(names: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The classes among these names, in order of number or else of text, and each one's place."""
    spellings: dict[str, list[str]] = collections.defaultdict(list)
    for name, _ in sorted(collections.Counter(names).items(), key=lambda c: (-c[1], c[0])):
        is_letter = len(tidy_name(name)) == 1  # in an alphabet, "a" and "A" are two classes
        spellings[tidy_name(name) if is_letter else name_key(name)].append(name)
    are_numbers = all(whole_number(key) is not None for key in spellings)
    groups = {
        key if are_numbers else tidy_name(group[0]): group for key, group in spellings.items()
    }
    classes = sorted(groups, key=lambda name: whole_number(name) or 0 if are_numbers else name)
    forms = (sorted({tidy_name(name) for name in group}) for group in groups.values())
    if merged := [" = ".join(form) for form in forms if len(form) > 1]:
        note(f"Taking these spellings as one class each: {some_of(merged)}.")
    places = {name: place for place, chosen in enumerate(classes) for name in groups[chosen]}
    return readable_names(classes), np.fromiter(map(places.__getitem__, names), "int32", len(names))


def tidy_name(name: str) -> str:
    """With plain spaces and composed accents, so that order does not depend on the system."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", name)).split())


def places_in(classes: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Where each name is among the classes: as it is spelt, or else in its one other spelling."""
    exact = {name: place for place, name in enumerate(classes)}
    loose = collections.defaultdict(list)
    for place, name in enumerate(readable_names(classes)):
        loose[name_key(name)].append(place)
    taken = {exact[name] for name in names if name in exact}

    def place_of(name: str) -> int | None:
        free = [place for place in loose.get(name_key(name), ()) if place not in taken]
        return exact.get(name, free[0] if len(free) == 1 else None)

    return [place_of(name) for name in names]
