"""
Quick start
===========

Which three of six classifiers read handwritten digits best, and how good are they really?
"""

from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import BernoulliNB, GaussianNB
from sklearn.svm import SVC

from ebyframe import Leaderboard

X_train, X_test, y_train, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
models = {
    "svm": SVC(),
    "linear svm": SVC(kernel="linear"),
    "lda": LinearDiscriminantAnalysis(),
    "ridge": RidgeClassifier(),
    "gaussian nb": GaussianNB(),
    "bernoulli nb": BernoulliNB(),
}
predictions = {name: model.fit(X_train, y_train).predict(X_test) for name, model in models.items()}
board = Leaderboard(3, metric="accuracy").fit(predictions, y_test)
report = board.report()
print(report)
