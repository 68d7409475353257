"""The bootstrap. It knows no estimator, so workers start without scikit-learn."""
