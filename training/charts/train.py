"""Cross-validate the chart recognizer and rankers by table, and with --write fit the ones that ship.

python -m training.charts.train DATA/charts/table2charts [--write]
"""

import argparse
import json
from collections import defaultdict
from itertools import permutations
from pathlib import Path

import numpy as np
from lightgbm import LGBMRanker
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GroupKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from nc_accel.charts import models
from nc_accel.charts.features import FEATURES
from nc_accel.charts.language import MARKS
from training.charts.ratings import RatedTable, read_ratings

FOLDS, REPEATS = 5, 5
TRIVIAL = "bar and line are good"


def decision_tree():
    return DecisionTreeClassifier(max_depth=4, min_samples_leaf=10, random_state=0)


def scaled(classifier):
    """Bayes and the SVM need what a tree does not: one-hot types and marks, and sizes on a log scale."""
    nominal = [FEATURES.index(name) for name in ("x_type", "y_type", "mark")]
    sizes = make_pipeline(FunctionTransformer(np.arcsinh), StandardScaler())
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(make_column_transformer((one_hot, nominal), remainder=sizes), classifier)


def labelled(tables: list[RatedTable]) -> tuple[np.ndarray, np.ndarray]:
    """Features of the clearly good (4 or more) and clearly bad (2 or less) charts, and which are good."""
    features = np.concatenate([table.rated for table in tables])
    ratings = np.concatenate([table.ratings for table in tables])
    clear = (ratings >= 4) | (ratings <= 2)
    return features[clear], ratings[clear] >= 4


def fit_ranker(tables: list[RatedTable]) -> LGBMRanker:
    ranker = LGBMRanker(
        n_estimators=100, learning_rate=0.05, num_leaves=6, label_gain=list(range(13)), n_jobs=1, verbose=-1
    )
    grades = np.concatenate([np.round(3 * (table.ratings - 1)) for table in tables]).astype(int)
    features = np.concatenate([table.rated for table in tables])
    return ranker.fit(features, grades, group=[len(table.ratings) for table in tables])


def trivial(features: np.ndarray) -> np.ndarray:
    return np.isin(features[:, FEATURES.index("mark")], [MARKS.index("bar"), MARKS.index("line")])


def pairs_right(table: RatedTable, scores: np.ndarray) -> list[float]:
    """For each pair whose ratings differ by a point or more: 1 if in order, 0.5 if tied."""
    return [
        (np.sign(float(scores[better]) - float(scores[worse])) + 1) / 2
        for better, worse in permutations(range(len(table.ratings)), 2)
        if table.ratings[better] - table.ratings[worse] >= 0.999
    ]


def cross_validate(tables: list[RatedTable], seed: int) -> tuple[dict[str, list], dict[str, list]]:
    recognized, ranked = defaultdict(list), defaultdict(list)
    folds = GroupKFold(FOLDS, shuffle=True, random_state=seed)
    for train_at, test_at in folds.split(tables, groups=[table.group for table in tables]):
        train, test = [tables[i] for i in train_at], [tables[i] for i in test_at]
        features, good = labelled(test)
        classifiers = {"decision tree": decision_tree(), "Bayes": scaled(GaussianNB()), "SVM": scaled(SVC())}
        for name, classifier in classifiers.items():
            recognized[name] += list(classifier.fit(*labelled(train)).predict(features) == good)
        recognized[TRIVIAL] += list(trivial(features) == good)
        ranker = fit_ranker(train).booster_
        for table in test:
            learned = ranker.predict(table.features, num_threads=1)
            ranked["LambdaMART"] += pairs_right(table, learned)
            ranked["partial order"] += pairs_right(table, table.order_scores)
            ranked["hybrid"] += pairs_right(table, models.combine(learned, table.order_scores))
            ranked[TRIVIAL] += pairs_right(table, trivial(table.features))
    return recognized, ranked


def export_recognizer(tree, node: int = 0) -> models.Tree:
    if tree.children_left[node] < 0:
        return float(tree.value[node, 0, 1])
    sides = [export_recognizer(tree, side[node]) for side in (tree.children_left, tree.children_right)]
    return [int(tree.feature[node]), float(tree.threshold[node]), *sides]


def export_ranker(node: dict) -> models.Tree:
    if "leaf_value" in node:
        return round(node["leaf_value"], 6)
    sides = [export_ranker(node[side]) for side in ("left_child", "right_child")]
    return [node["split_feature"], node["threshold"], *sides]


def fit_shipped(tables: list[RatedTable]) -> dict:
    features = np.concatenate([table.rated for table in tables])
    marks = np.concatenate([table.marks for table in tables])
    classifier, booster = decision_tree().fit(*labelled(tables)), fit_ranker(tables).booster_
    recognizer = export_recognizer(classifier.tree_)
    ranker = [export_ranker(tree["tree_structure"]) for tree in booster.dump_model()["tree_info"]]
    scores = models.predict(ranker, features)
    np.testing.assert_allclose(scores, booster.predict(features), atol=1e-4)
    np.testing.assert_allclose(models.predict([recognizer], features), classifier.predict_proba(features)[:, 1])
    return {
        "trained_on": "Ratings from Table2Charts (Zhou et al., KDD 2021), CDLA-Permissive-2.0",
        "features": FEATURES,
        "recognizer": recognizer,
        "ranker": ranker,
        "quantiles": {m: np.quantile(scores[marks == m], np.linspace(0, 1, 11)).round(4).tolist() for m in MARKS},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds rated.jsonl and its tables")
    parser.add_argument("--write", action="store_true", help="replace nc_accel/charts/models.json")
    arguments = parser.parse_args()
    tables = read_ratings(arguments.folder)
    runs = [cross_validate(tables, seed) for seed in range(REPEATS)]
    for title, results in zip(("Recognition", "Pairwise ranking"), zip(*runs, strict=True), strict=True):
        print(f"{title}, {len(results[0][TRIVIAL])} cases: mean accuracy (range over {REPEATS} splits)")
        for name in results[0]:
            shares = [np.mean(result[name]) for result in results]
            print(f"  {name:24}{np.mean(shares):.1%} ({min(shares):.1%} to {max(shares):.1%})")
    if arguments.write:
        path = Path(models.__file__).with_name("models.json")
        path.write_text(json.dumps(fit_shipped(tables), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
