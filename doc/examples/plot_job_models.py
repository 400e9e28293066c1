"""
The best of my models
=====================

Which two of six classifiers tell malignant tumours from benign ones best, by the AUC, and which are
tied with them? Each gives its probabilities on the same held-out rows.

**Cross-validation folds are not independent rows**, since their models share training data. So a
search's ``cv_results_`` will not do: fit the candidates, and keep some rows back for this.
"""

from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from ebyframe import Leaderboard

X, y = load_breast_cancer(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.6, random_state=0)
models = {
    "logistic": make_pipeline(StandardScaler(), LogisticRegression()),
    "forest": RandomForestClassifier(random_state=0),
    "naive Bayes": GaussianNB(),
    "neighbours": KNeighborsClassifier(),
    "small tree": DecisionTreeClassifier(max_depth=2, random_state=0),
    "stump": DecisionTreeClassifier(max_depth=1, random_state=0),
}
chances = {name: m.fit(X_train, y_train).predict_proba(X_test)[:, 1] for name, m in models.items()}

board = Leaderboard(2, metric="roc_auc").fit(chances, y_test)
print(board.report())
print(board.compare("logistic", "forest"))
ax = board.plot_ranks()

# %%
# For a paper:
#
#     We report the two best of six models, a number fixed in advance, with intervals for the
#     held-out AUC that allow for this selection, at a false coverage rate of 10%.
