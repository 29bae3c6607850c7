import numpy as np
import pytest
import torch
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

import torch_epd as epd
from tests import reference
from tests.reference import random_diagrams


def test_predicts_the_class_nearest_in_ot():
    means = [np.array([(0.5, 2.0), (2.0, 4.0)]), np.array([(1.0, 3.0), (2.5, 3.5)])]
    training = [mean + shift for mean in means for shift in (-0.01, 0.01)] + [[]]
    model = epd.NearestEPDClassifier(2).fit(training, torch.tensor([7, 7, 9, 9, 3]))
    diagrams = random_diagrams(40, most=5)
    candidates = [np.empty((0, 2)), *means]
    nearest = [
        np.argmin([reference.ot_distance(d, mean, 2) for mean in candidates]) for d in diagrams
    ]
    expected = np.array([3, 7, 9])[nearest]
    assert set(expected) == {3, 7, 9}
    assert model.predict(diagrams).tolist() == expected.tolist()
    assert model.score(diagrams, [7] * 40) == np.mean(expected == 7)


def test_works_inside_scikit_learn():
    # The classes have one mean and one mass, so a single centroid cannot tell them apart.
    diagrams = [
        np.array([(0, 20), (6, 26)] if i % 2 else [(0, 26), (6, 20)], float) for i in range(12)
    ]
    search = GridSearchCV(epd.NearestEPDClassifier(seed=0), {"k": [1, 2]}, cv=2).fit(
        diagrams, [0, 1] * 6
    )
    assert search.cv_results_["mean_test_score"].tolist() == [0.5, 1]
    assert clone(search.best_estimator_).k == 2


def test_bad_use():
    model = epd.NearestEPDClassifier()
    with pytest.raises(RuntimeError, match="not fitted"):
        model.predict([])
    with pytest.raises(ValueError, match="2 diagrams"):
        model.fit([[], []], [0])
    with pytest.raises(ValueError, match="'kk'"):
        model.set_params(kk=1)


def test_follows_scikit_learns_conventions():
    assert is_classifier(epd.NearestEPDClassifier())
    with pytest.raises(NotFittedError):
        epd.NearestEPDClassifier().predict([])
    # Only stratified folds leave both classes in the training part.
    scores = cross_val_score(
        epd.NearestEPDClassifier(1), [[(0, 4)]] * 2 + [[(5, 20)]] * 2, [0, 0, 1, 1], cv=2
    )
    assert scores.tolist() == [1, 1]
