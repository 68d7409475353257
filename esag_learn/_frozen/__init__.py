"""The distributions and regions that users hold."""
