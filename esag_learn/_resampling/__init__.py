"""The bootstrap. Only `study` imports scikit-learn, so workers start without it."""
