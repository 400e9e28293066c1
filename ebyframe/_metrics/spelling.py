"""The metric that an unknown name was meant to be, where that is beyond doubt.

Different metrics have names that are much alike, such as "f1_micro" and "f1_macro". So the nearest
known name is no safe guess, and names are compared word by word.
"""

import re
from collections.abc import Collection
from difflib import SequenceMatcher

from sklearn.metrics import get_scorer_names

# Other names for the very same metrics, in lower case and without separators.
_SYNONYMS = {
    "acc": "accuracy",
    "ap": "average_precision",
    "auc": "roc_auc",
    "aucroc": "roc_auc",
    "auroc": "roc_auc",
    "brier": "brier_score",
    "crossentropy": "log_loss",
    "fnr": "false_negative_rate",
    "fpr": "false_positive_rate",
    "mae": "mean_absolute_error",
    "mse": "mean_squared_error",
    "ppv": "precision",
    "rmse": "root_mean_squared_error",
    "rsquared": "r2",
    "sensitivity": "recall",
    "tnr": "true_negative_rate",
    "tpr": "true_positive_rate",
}
# One letter makes a shorter word into another, as in "f1" and "f2".
_SHORTEST_MISSPELT = 4
# The least share of their letters that a word and its misspelling have in common.
_LEAST_LIKENESS = 0.75


def intended_name(name: str, known: Collection[str]) -> str | None:
    """Return the known name of which this one is a synonym or a misspelling, if there is one."""
    words = _words(name)
    joined = "".join(words)
    if joined in _SYNONYMS:
        return _SYNONYMS[joined]
    real_words = {word for scorer in [*get_scorer_names(), *known] for word in _words(scorer)}
    for candidate in known:
        own_words = _words(candidate)
        if joined == "".join(own_words) or sorted(words) == sorted(own_words):
            return candidate
        if len(words) == len(own_words) and all(
            word == own or (word not in real_words and _is_misspelling(word, own))
            for word, own in zip(words, own_words, strict=True)
        ):
            return candidate
    return None


def _words(name: str) -> list[str]:
    return [word for word in re.findall("[a-z0-9]+", name.lower()) if word != "score"]


def _is_misspelling(word: str, of: str) -> bool:
    # Two more letters may be a prefix that changes the sense, as in "unbalanced".
    if len(of) < _SHORTEST_MISSPELT or abs(len(word) - len(of)) > 1:
        return False
    return SequenceMatcher(None, word, of).ratio() >= _LEAST_LIKENESS
