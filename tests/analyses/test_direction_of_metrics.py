"""For every metric, the model that predicts better comes first."""

import numpy as np
import pytest

from ebyframe import Leaderboard

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
OF_LABELS = ["accuracy", "balanced_accuracy", "precision", "recall", "f1", "f1_macro"]
OF_LABELS += ["false_positive_rate"]
LOSSES = ["log_loss", "brier_score", "mean_squared_error", "mean_absolute_error"]


@pytest.mark.parametrize(
    "metric", [*OF_LABELS, "roc_auc", "r2", *LOSSES, *(f"neg_{name}" for name in LOSSES)]
)
def test_the_better_model_is_the_best(metric):
    y = np.arange(400) % 2
    # The models are wrong on a half and on a tenth of each class.
    place = np.arange(400) // 2
    models = {"poor": np.abs(y - (place % 2 == 0)), "good": np.abs(y - (place % 10 == 0))}
    if metric not in OF_LABELS:
        models = {name: 0.1 + 0.8 * labels for name, labels in models.items()}
    board = Leaderboard(1, metric=metric).fit(models, y)
    assert list(board.report().names) == ["good"]
    assert board.ranks()["rank_upper"].to_dict() == {"good": 1, "poor": 2}
