"""Does one ESAG describe the directions of the iris measurements?"""

from sklearn.datasets import load_iris

from esag_learn import GoodnessOfFit

iris = load_iris()
samples = {
    name: iris.data[iris.target == k] for k, name in enumerate(iris.target_names)
}
for name, X in {**samples, "pooled": iris.data}.items():
    test = GoodnessOfFit(statistic="omnibus", n_bootstrap=999, random_state=0).fit(X)
    concentration = test.estimator_.concentration_
    print(f"{name:<11} concentration {concentration:4.1f}   p = {test.pvalue_:.3f}")
