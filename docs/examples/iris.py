"""Does one distribution describe the directions of the iris measurements?"""

from sklearn.datasets import load_iris

from esag_learn import ESAGEstimator, GoodnessOfFit

iris = load_iris()
samples = {
    name: iris.data[iris.target == k] for k, name in enumerate(iris.target_names)
}
for name, X in {**samples, "pooled": iris.data}.items():
    test = GoodnessOfFit(ESAGEstimator(), n_bootstrap=499, random_state=0).fit(X)
    concentration = test.estimator_.concentration_
    print(f"{name:<11} concentration {concentration:4.1f}   p = {test.pvalue_:.3f}")
