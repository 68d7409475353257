"""The pickles in `saved/`. As a script, it writes the current format's file, once."""

import io
import pickle
from pathlib import Path

import numpy as np
from new_process import answer
from pinned import ml_classifier, ml_estimator, ml_mixture, ml_regressor
from sklearn.datasets import load_iris
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from esag_learn import (
    ESAG,
    AngleEstimator,
    AngleRegressor,
    CompositionEstimator,
    CompositionRegressor,
    ESAGCalibratedRegressor,
    ESAGClassifier,
    ESAGClassifierCV,
    ESAGEstimator,
    ESAGEstimatorCV,
    ESAGOutlierDetector,
    ESAGRegressor,
    ESAGRegressorCV,
    GoodnessOfFit,
)
from esag_learn._persistence import FORMAT_VERSION
from esag_learn.inference import (
    anova,
    bootstrap,
    covariate_test,
    effects,
    fold_changes,
    isotropy_test,
    outliers,
    prediction_region,
    reversal_test,
    standard_errors,
)
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionImputer,
    CompositionToSphere,
    FlipToHemisphere,
    ProfilesToSphere,
)

FOLDER = Path(__file__).parent / "saved"


def models():
    """Return (object, expressions about it as `m`), and the names that these use."""
    Y, labels = load_iris(return_X_y=True)
    W, angles = labels[:, None] / 2, Y[:, :2] * 10
    S = np.c_[labels, Y[:, 1]]
    resample = {"n_bootstrap": 20, "random_state": 0}
    marginal = "m.score_samples(Y); m.gamma_; m.covariance_; m.bic(Y); m.sample(2, 0)"
    regression = "m.predict(W); m.score_samples(W, Y); m.gamma_coef_; m.aic(W, Y)"
    esag = "m.logpdf(Y); m.gamma; m.covariance; m.tail_probability(Y)"
    cases = [
        (ESAG([7, 4, 4, 1], [2, 3, 5, 8, 2]), esag),
        (ml_estimator().fit(Y).distribution_, esag),
        (ESAG([7, 4, 4, 1]).region(0.5), "m.contains(Y); m.semi_axes; m.level"),
        (ml_estimator().fit(Y), marginal),
        (ml_estimator(shape=(2, 1), alpha=0.1).fit(Y), marginal),
        (ml_regressor(n_init=1).fit(W, Y), regression),
        (ml_regressor(link="log").fit(W, Y), regression),
        (ml_regressor(shape="isotropic").fit(W, Y), regression),
        (
            GoodnessOfFit(statistic="pivot", **resample).fit(Y),
            "m.transform(Y); m.pvalue_; m.score(Y)",
        ),
        (
            GoodnessOfFit(ml_regressor(link="log"), statistic="pivot", **resample).fit(
                W, Y
            ),
            "m.transform(W, Y); m.residuals(W, Y); m.null_distribution_",
        ),
        (
            ml_mixture(2, random_state=0).fit(Y),
            "m.predict_proba(Y); m.bic(Y); m.covariance_; m.weights_",
        ),
        (ml_classifier().fit(Y, labels), "m.predict(Y); m.predict_log_proba(Y)"),
        (CompositionToSphere().fit(Y), "m.transform(Y); m.inverse_transform(Y)"),
        (
            AnglesToSphere("dec_inc").fit(angles),
            "m.transform(angles); m.inverse_transform(Y[:, :3])",
        ),
        (
            bootstrap(ml_estimator(), Y, **resample),
            "m.standard_error['mu']; m.confidence_interval(0.8)['eigenvalues']; "
            "m.mean_direction_region(0.8).semi_axes",
        ),
        (
            isotropy_test(ml_estimator(), Y, **resample),
            "m.statistic; m.pvalue; m.null_distribution",
        ),
    ]
    constant = ml_regressor(gamma_features=[], link="log")
    behind = make_pipeline(CompositionToSphere(power=0.3), ml_estimator())
    cases += [  # format 1 has only those above
        (ESAG([7, 4, 4, 1], [2, 3, 5, 8, 2], df=3), esag),
        (ml_estimator(df="auto", alpha="auto").fit(Y), marginal),
        (
            ml_regressor(link="log", df=5, alpha=0.1, l1_ratio=1, shape_alpha=0.01).fit(
                W, Y
            ),
            regression,
        ),
        (ml_mixture(2, df=6, random_state=0).fit(Y), "m.score_samples(Y); m.bic(Y)"),
        (ml_classifier(df=6).fit(Y, labels), "m.predict_log_proba(Y)"),
        (
            GoodnessOfFit(statistic="omnibus", **resample).fit(Y),
            "m.pvalue_; m.statistic_",
        ),
        (
            CompositionToSphere(power="auto", zeros="replace").fit(Y),
            "m.transform(Y * [0, 1, 1, 1]); m.log_jacobian(Y)",
        ),
        (FlipToHemisphere().fit(Y), "m.transform(-Y); m.polarity(Y)"),
        (bootstrap(behind, Y, **resample), "m.standard_error['mean_composition']"),
        (prediction_region(behind, Y, **resample), "m.semi_axes"),
        (
            covariate_test(constant, W, Y, features=[0], method="flip", **resample),
            "m.statistic; m.robust_pvalue",
        ),
        (effects(constant, W, Y, **resample), "m.estimate; m.low; m.pvalue"),
        (standard_errors(constant, W, Y), "m.standard_error; m.z"),
    ]
    linear = {"concentration_formula": "1"}
    counts = np.floor(Y * [1, 1, 1, 2])
    table = CompositionRegressor("C(x0) + bs(x1, df=3)", power=0.3, df=6).fit(S, counts)
    cases += [  # format 2 has only those above
        (table, "m.predict(S); m.score_samples(S, counts); m.sample(S, 0, totals=9)"),
        (CompositionEstimator().fit(counts), "m.mean_; m.centre_; m.score(counts)"),
        (
            AngleRegressor(convention="dec_inc", **linear).fit(W, angles),
            "m.predict(W); m.score_samples(W, angles)",
        ),
        (CompositionImputer().fit(counts), "m.transform(counts)"),
        (anova(table, S, counts, **resample), "m.df; m.pvalue; m.explained"),
        (effects(table, S, counts, scale="ratio", **resample), "m.low; m.part_qvalue"),
        (
            prediction_region(CompositionEstimator(), counts, **resample),
            "m.contains(counts)",
        ),
        (outliers(ml_estimator(), Y), "m.pvalue; m.too_high"),
        (
            reversal_test(Y * (-1) ** np.c_[:150], convention=None, **resample),
            "m.angle",
        ),
    ]
    thin = "m.score_samples(V); m.mu_; m.rank_"
    V, full = np.cos(Y @ np.arange(280).reshape(4, 70) / 300), {"power": 0.3, "df": 6}
    cases += [  # format 3 has only those above
        (
            CompositionRegressor("C(x0)", rank=2, **full).fit(S, counts),
            "m.predict(S); m.score(S, counts); m.loadings_; m.regressor_.mu_coef_",
        ),
        (
            CompositionRegressor("C(x0)", rank=None, **full).fit(S, counts),
            "m.predict(S); m.score_samples(S, counts)",
        ),
        (ml_estimator(rank=2).fit(V[::2]), thin),
        (ml_estimator(rank=2).fit(V[::2]).distribution_, "m.tail_probability(V)"),
        (ml_classifier(rank=1).fit(V, labels), thin),
        (ml_mixture(2, rank=1, random_state=0).fit(V), thin),
    ]
    hours = 24 * Y[:, 0] / Y[:, 0].max()
    cases += [  # format 4 has only those above
        (
            AngleEstimator(convention="clock", n_components=1).fit(hours),
            "m.mean_; m.alpha95_; m.centre_; m.score(W[:, 0] % 24)",
        ),
        (
            AngleRegressor(
                "x1", convention="compass", period=24, groups="x0", **linear
            ).fit(S, hours),
            "m.predict(S)",
        ),
        (
            fold_changes(
                table, S, counts, baseline="total", reference="pairwise", **resample
            ),
            "m.low; m.contrast_pvalue; m.mean_share",
        ),
    ]
    cases += [  # formats 5 and 6 have only those above
        (
            ml_regressor(shape="isotropic").fit(Y, V).predict_distribution(Y[::25]),
            "m.logpdf(V); m.eigenvalues",
        ),
        (
            standard_errors(ml_regressor(link="log"), W, Y),
            "m.covariate_tests().statistic",
        ),
    ]
    shrunk = {"shrinkage": 0.2, "df": 8}
    ridge = {"link": "log", "gamma_features": [], "alpha": 0.1, **shrunk}
    cases += [  # format 7 has only those above
        (ml_estimator(**shrunk).fit(Y), marginal),
        (ml_estimator(**shrunk).fit(V[::10]), "m.score_samples(V); m.mu_"),
        (ml_regressor(**ridge).fit(W, Y), regression),
        (
            ml_mixture(2, pooling=0.5, random_state=0, **shrunk).fit(Y),
            "m.predict_proba(Y); m.covariance_",
        ),
        (
            ml_classifier(pooling=0.5, temperature=3, **shrunk).fit(
                V[::10], labels[::10]
            ),
            "m.predict_log_proba(V); m.mu_",
        ),
        (ESAGEstimatorCV(dfs=[8]).fit(Y), marginal + "; m.best_score_"),
        (
            ESAGClassifierCV(dfs=[8]).fit(Y, labels),
            "m.predict_log_proba(Y); m.classes_",
        ),
        (ESAGRegressorCV(dfs=[8]).fit(W, Y), regression),
        (ESAGOutlierDetector(ml_estimator(**shrunk)).fit(Y), "m.decision_function(Y)"),
        (ProfilesToSphere().fit(Y), "m.transform(Y); m.inverse_transform(Y[:, :3])"),
    ]
    planes = np.c_[100 * Y[:, 0], 90 * Y[:, 1] / Y[:, 1].max()]
    cases += [  # format 9 has only those above
        (ml_estimator(axial=True).fit(Y), marginal + "; m.score_samples(-Y)"),
        (ml_mixture(2, axial=True, random_state=0).fit(Y), "m.predict_proba(-Y)"),
        (
            AngleEstimator(convention="clock", n_components=2, df=8).fit(hours),
            "m.modes_; m.weights_; m.median_; m.score(W[:, 0] % 24)",
        ),
        (
            AngleEstimator(convention="strike_dip", n_components=1, df=8).fit(planes),
            "m.mean_; m.principal_axes_; m.principal_values_; m.sample(2, 0)",
        ),
    ]
    cases += [  # format 11 has only those above
        (ESAGEstimator().fit(V[::10]), "m.score_samples(V); m.shrinkage_"),
        (
            ESAGRegressor(concentration_features=[]).fit(
                S, Y, groups=np.arange(150) // 15
            ),
            "m.predict(S)",
        ),
        (ESAGClassifier().fit(Y, labels), "m.predict_proba(Y); m.temperature_"),
    ]
    cases += [  # new in format 12
        (ESAGCalibratedRegressor(Ridge()).fit(S, Y), "m.score_samples(S, Y)"),
        (ESAGRegressor(concentration_features=[1]).fit(S, Y), "m.score_samples(S, Y)"),
    ]
    return cases, {
        "V": V[::25],
        "S": S[::25],
        "counts": counts[::25],
        "Y": Y[::25],
        "W": W[::25],
        "angles": angles[::25],
    }


class PortablePickler(pickle.Pickler):
    """NumPy 1 cannot read NumPy 2's pickles, so arrays become plain calls."""

    def reducer_override(self, value):
        if isinstance(value, np.ndarray) and not value.size:
            return np.zeros, (value.shape, value.dtype.str)
        if isinstance(value, np.ndarray):  # a tree's nodes have named fields
            kind = value.dtype if value.dtype.names else value.dtype.str
            return np.array, (value.tolist(), kind)
        if isinstance(value, np.generic):
            return type(value), (value.item(),)
        return NotImplemented


if __name__ == "__main__":
    cases, names = models()
    records = [
        (model, {text: answer(model, text, names) for text in questions.split("; ")})
        for model, questions in cases
    ]
    PortablePickler(content := io.BytesIO(), protocol=4).dump((records, names))
    with open(FOLDER / f"format_{FORMAT_VERSION}.pkl", "xb") as file:
        file.write(content.getvalue())
